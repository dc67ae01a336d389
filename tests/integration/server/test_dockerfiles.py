"""A server builds its tenants' Dockerfiles."""

import gzip
import json

import pytest

import fumehood
from fumehood import Image
from tests import support
from tests.helpers import mocks, oci

ROUTE = "/images/build/dockerfile"


def post(api, text, *entries, **options):
    """Return the reply's last event, or its error."""
    context = gzip.compress(oci.layer(oci.entry("Dockerfile", text.encode()), *entries))
    reply = api.post(ROUTE, content=json.dumps(options).encode() + b"\n" + context)
    return json.loads(reply.text.splitlines()[-1])


@pytest.fixture
def tenant(server):
    def make(**quotas):
        api = server.tenant(**quotas)
        assert api.put("/images/base", content=oci.busybox()).status_code == 201
        return api

    return make


@pytest.mark.slow
def test_a_client_builds_with_its_context_and_secrets_and_its_own_cache(tenant, tmp_path):
    (tmp_path / ".dockerignore").write_text("ignored\nDockerfile")
    for name in ("kept", "ignored"):
        (tmp_path / name).write_text(name)
    (tmp_path / "Dockerfile").write_text(
        "FROM base\nARG WHO\nCOPY . /t\nRUN --mount=type=cache,target=/c --mount=type=secret,id=s,env=S "
        "touch /c/$WHO; echo $(ls /t) $(ls /c) ${#S} >/said"
    )
    first, second = tenant(), tenant()
    flags = "--remote", "-t", "app", "--build-arg=WHO=one", "--secret=id=s,env=GIVEN"
    done = support.cli("image", "build", *flags, tmp_path, env=first.variables | {"GIVEN": "a-tenants-value"})
    assert done.returncode == 0, done.stderr
    image = Image.from_dockerfile(tmp_path, args={"WHO": "two"}, secrets={"s": "abc"}).env(MORE="set")
    with first.connect() as remote, remote.Sandbox(image=image, cold=True) as sandbox:
        assert sandbox.exec("cat /said; echo $MORE").stdout == "kept one two 3\nset\n"
        assert remote.exec("cat /said", image="app", cold=True).stdout == "kept one 15\n"
    with second.connect() as remote:
        remote.build_image(image, "app")
        assert remote.exec("cat /said", image="app", cold=True).stdout == "kept two 3\n"
    assert "a-tenants-value" not in first.server.log.read_text() + first.get("/audit").text


def test_the_log_comes_while_the_build_runs_and_leaving_ends_it(server, tenant):
    api = tenant()
    context = oci.layer(oci.entry("Dockerfile", b"FROM base\nRUN echo begun; sleep 600"))
    with api.stream("POST", ROUTE, content=b"{}\n" + context) as reply:
        lines = (json.loads(each)["log"] for each in reply.iter_lines())
        assert "Dockerfile, line 2: RUN echo begun; sleep 600" in iter(lines.__next__, "begun")
        assert "begun" in lines
    server.check_idle()


@pytest.mark.thorough
def test_a_pool_builds_its_dockerfile_once(tenant, tmp_path):
    (tmp_path / "Dockerfile").write_text("FROM base\nCOPY Dockerfile /")
    api = tenant()
    with api.connect() as remote, remote.Pool(2, image=Image.from_dockerfile(tmp_path)) as pool:
        assert all(pool.exec("test -e /Dockerfile").ok for _ in range(3))
    assert sum(each.get("path", "").endswith(ROUTE) for each in api.ok("GET", "/audit")) == 1


@pytest.mark.thorough
def test_a_command_that_is_too_long_is_a_clear_error(tenant):
    error = post(tenant(), "FROM base\nRUN true " + "é" * 500_000)["error"]
    assert (error["type"], error["cause"][:18]) == ("BuildFailed", "Dockerfile, line 2"), error


def test_a_context_and_a_dockerfile_reach_nothing_of_the_hosts(server, tmp_path):
    api = server.tenant()
    (private := tmp_path / "private").write_text("FROM scratch")
    links = oci.link("link", str(private)), oci.link("up", "../" * 20), oci.entry(f"../../..{tmp_path}/written", b"a")
    for line in (f"COPY {private} /", "COPY link /", f"COPY up{private} /", "RUN --mount=src=link,dst=/a true"):
        assert "there is no " in post(api, f"FROM scratch\n{line}", *links)["error"]["cause"]
    for path in (str(private), "link", f"../../../..{private}"):
        assert "the context has no file" in post(api, "", *links, dockerfile=path)["error"]["cause"]
    assert not (tmp_path / "written").exists()
    built = post(api, "FROM scratch\nARG FUMEHOOD_HOME\nENV A=$FUMEHOOD_HOME$HOME\nCOPY . /", *links)["image"]
    assert (built["env"]["A"], built["name"][:6]) == ("", "build-")


def test_downloads_and_pulls_are_held_to_the_operators_rules(server):
    api = server.tenant()
    with mocks.web() as allowed, mocks.web("127.0.0.2") as other:
        place = f"127.0.0.2:{other.server_address[1]}"
        assert "image" in post(api, f"FROM scratch\nADD http://127.0.0.1:{allowed.server_address[1]}/hello /")
        for text, options in (
            (f"FROM scratch\nADD http://{place}/hello /", {}),
            (f"FROM scratch\nADD http://{place}/hello /", {"network": {"allow": [place]}}),
            (f"FROM {place}/image", {}),
        ):
            assert post(api, text, **options)["error"]["type"] == "AccessDenied"
        assert not other.seen


def test_what_is_malformed_or_too_large_is_refused(server):
    api = server.tenant(stored_bytes=1 << 20)

    def long(start):
        yield start
        for _ in range(100):
            yield bytes(1 << 16)

    for content, status, message in (
        (b"FROM scratch\n", 400, "the first line"),
        (b'{"secrets_base64": {"a": "not base64"}}\n', 400, "a secret is not base64"),
        (b'{"name": "@python"}\n', 400, "built-in"),
        (b"{}\nnot an archive", 400, "the context is damaged"),
        (b"{}\n" + gzip.compress(oci.layer(oci.entry("large", bytes(5 << 20)))), 413, "more than 4"),
        (long(b"{"), 413, "the first line is over"),
        (long(b"{}\n"), 413, "over the limit"),
    ):
        reply = api.post(ROUTE, content=content)
        assert (reply.status_code, message in reply.json()["error"]["cause"]) == (status, True), reply.text
    repeated = oci.entry("a.gz", gzip.compress(oci.layer(oci.entry("a", bytes(3 << 20)), "a")))
    assert "have read more than" in post(api, "FROM scratch\n" + "ADD a.gz /\n" * 10, repeated)["error"]["cause"]
    with pytest.raises(fumehood.Unsupported, match="cannot copy"), api.connect() as remote:
        remote.build_image(Image.from_dockerfile().copy(".", "/"), "name")
