"""Use testcontainers as a test suite would. The argument is an image with busybox."""

import sys
import urllib.request
from pathlib import Path

from testcontainers.core.container import DockerContainer
from testcontainers.core.network import Network
from testcontainers.core.wait_strategies import ExecWaitStrategy, HttpWaitStrategy, LogMessageWaitStrategy

image = sys.argv[1]

with Network() as network:
    web = DockerContainer(image, command="httpd -f -h /srv").with_exposed_ports(80)
    web.with_network(network).with_network_aliases("web").with_copy_into_container(b"before", "/srv/early")
    web.waiting_for(HttpWaitStrategy(80, "/early").with_poll_interval(0.05))
    client = DockerContainer(image, command="sh -c 'echo ready $WHO; sleep 1000'").with_env("WHO", "client")
    client.with_network(network).waiting_for(LogMessageWaitStrategy("ready client").with_poll_interval(0.05))
    with web, client:
        web.copy_into_container(b"after", "/srv/late")
        with urllib.request.urlopen(f"http://{web.get_container_host_ip()}:{web.get_exposed_port(80)}/late") as reply:
            assert reply.read() == b"after"
        assert tuple(client.exec("wget -qO /tmp/page web/early")) == (0, b"")
        ExecWaitStrategy(["test", "-s", "/tmp/page"]).wait_until_ready(client)
        client.copy_from_container("/tmp/page", Path("page"))
        assert tuple(client.exec(["sh", "-c", "echo failed; exit 3"])) == (3, b"failed\n")
        assert client.get_logs() == (b"ready client\n", b"")
        assert client.get_container_info().State.Running
