"""Use Docker's SDK for Python. The argument is an image with busybox."""

import io
import socket
import sys
import tarfile
from contextlib import closing

import docker
import pytest
from docker import errors
from docker.types import Mount
from docker.utils.socket import frames_iter

base, client = sys.argv[1], docker.from_env(timeout=600)

assert client.ping()
assert client.containers.run(base, ["sh", "-c", "echo $A"], environment={"A": "one"}, remove=True) == b"one\n"
with pytest.raises(errors.ContainerError) as failure:
    client.containers.run(base, ["sh", "-c", "echo out; echo why >&2; exit 3"], remove=True)
assert (failure.value.exit_status, failure.value.stderr) == (3, b"why\n")
with pytest.raises(errors.ImageNotFound):
    client.containers.create("absent")
with pytest.raises(errors.NotFound):
    client.containers.get("absent")
with pytest.raises(errors.APIError, match="cannot honour Privileged"):
    client.containers.create(base, privileged=True)


dockerfile = io.BytesIO(f"FROM {base}\nARG WHO\nENV WHO=$WHO".encode())
image, _ = client.images.build(fileobj=dockerfile, tag="sdk:1", buildargs={"WHO": "me"}, rm=True)
assert image.tags == ["sdk:1"]
container = client.containers.run(
    image,
    ["sh", "-c", "echo $WHO; exec sleep 1000"],
    detach=True,
    labels={"by": "sdk"},
    mem_limit="256m",
    mounts=[Mount("/data", client.volumes.create().name)],
    network=client.networks.create("sdk").name,
)
with closing(container.logs(stream=True)) as lines:
    assert next(lines) == b"me\n"
assert client.containers.list(filters={"label": "by=sdk"}) == [container]

with tarfile.open(fileobj=(sent := io.BytesIO()), mode="w") as archive:
    (member := tarfile.TarInfo("in")).size = 4
    archive.addfile(member, io.BytesIO(b"sent"))
assert container.put_archive("/data", sent.getvalue())
script = ["sh", "-c", "tee /tmp/out <in; id -u >&2; exit 4"]
assert container.exec_run(script, workdir="/data", user="web", demux=True) == (4, (b"sent", b"33\n"))
chunks, status = container.get_archive("/tmp/out")
with tarfile.open(fileobj=io.BytesIO(b"".join(chunks))) as archive:
    assert (archive.extractfile("out").read(), status["size"]) == (b"sent", 4)
with closing(container.exec_run("tr a-z A-Z", stdin=True, socket=True).output) as stream:
    stream._sock.sendall(b"typed")  # The SDK has no public way to write.
    stream._sock.shutdown(socket.SHUT_WR)
    assert b"".join(data for _, data in frames_iter(stream, tty=False)) == b"TYPED"

assert container.stats(stream=False)["memory_stats"]["limit"] == 256 << 20
container.kill()
print(container.wait()["StatusCode"])
container.remove()
image.remove()
