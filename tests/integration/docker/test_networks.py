"""Networks, and `docker compose`."""

from tests.helpers.docker import IMAGE
from tests.helpers.projects import make

SERVE = "httpd -f -h /srv"
COMPOSE = f"""
services:
  store:
    image: {IMAGE}
    command: sh -c 'echo start >>/srv/starts; {SERVE}'
    volumes: [data:/srv]
    networks: [back]
    healthcheck: {{test: wget -qO- 127.0.0.1/seed, interval: 50ms, retries: 10000}}
  web:
    build: .
    command: sh -c 'wget -qO /srv/page store/starts && {SERVE}'
    depends_on: {{store: {{condition: service_healthy}}}}
    healthcheck: {{test: wget -qO- 127.0.0.1/page, interval: 50ms, retries: 10000}}
    networks: [default, back]
    ports: ["80"]
networks: {{back: {{internal: true}}}}
volumes: {{data: }}
"""


def fetch(url):
    return f"wget -qO- {url} 2>/dev/null || echo unreachable"


def test_egress_is_the_tenants_allow_list_unless_the_networks_forbid_it(docker):
    def allowed(container):
        sandboxes = docker.tenant.ok("GET", "/sandboxes")["sandboxes"]
        network = next(each["network"] for each in sandboxes if container.startswith(each["id"]))
        return network and network["allow"]

    docker("network", "create", "--internal", "inside")
    usual, without, inside = (docker.start(*flags) for flags in ([], ["--network=none"], ["--network=inside"]))
    assert list(map(allowed, (usual, without, inside))) == [["*.test", "127.0.0.1:1024-65535"], None, None]
    docker("network", "connect", "bridge", inside)
    docker("network", "disconnect", "bridge", usual)
    assert (bool(allowed(inside)), allowed(usual)) == (True, None)
    assert docker.sh("grep store /etc/hosts", "--add-host", "store:192.0.2.1") == "192.0.2.1\tstore\n"


def test_members_reach_each_other_by_name_and_nobody_else_does(docker):
    for name in ("one", "two"):
        docker("network", "create", "--internal", name)
    docker.start("--name", "web", "--network", "one", "--network-alias", "www", script=SERVE)
    docker("exec", "web", "sh", "-c", "until wget -qO- 127.0.0.1/seed; do sleep 0.05; done")
    client = docker.start("--network", "two")
    assert docker("exec", client, "sh", "-c", fetch("web/seed")) == "unreachable\n"
    docker("network", "connect", "one", client)
    address = docker.inspect("web")["NetworkSettings"]["Networks"]["one"]["IPAddress"]
    script = "; ".join(fetch(f"{host}/seed") for host in ("web", "www", address))
    assert docker("exec", client, "sh", "-c", script) == "from the image\n" * 3
    assert "has active endpoints" in docker.refused("network", "rm", "one")
    docker("kill", "web")
    assert docker("exec", client, "sh", "-c", fetch("web/seed")) == "unreachable\n"
    assert "network nowhere not found" in docker.refused("run", "--network", "nowhere", IMAGE, "true")


def test_compose_builds_waits_recreates_and_removes(docker, tmp_path):
    project = make(tmp_path / "shop", **{"compose.yaml": COMPOSE, "Dockerfile": f"FROM {IMAGE}\nLABEL own=1"})

    def compose(*arguments):
        return docker("compose", *arguments, cwd=project)

    compose("up", "--wait")
    assert compose("exec", "-T", "web", "cat", "/srv/page") == "start\n"
    assert compose("port", "web", "80").startswith("127.0.0.1:")
    compose("up", "--wait", "--force-recreate")
    assert compose("exec", "-T", "web", "cat", "/srv/page") == "start\nstart\n"
    assert compose("run", "--rm", "-T", "web", "wget", "-qO-", "store/seed") == "from the image\n"
    compose("down", "--volumes")
    assert (docker("ps", "-aq"), docker("volume", "ls", "-q"), docker("network", "ls", "-qf", "type=custom")) == (
        "",
    ) * 3
