"""Images, through the real `docker` command."""

import io
import tarfile

from tests.helpers import oci, registries
from tests.helpers.docker import IMAGE
from tests.helpers.projects import make


def test_build_takes_a_context_arguments_labels_and_tags(docker, tmp_path):
    dockerfile = f"FROM {IMAGE} AS base\nARG WHO\nCOPY . /app\nRUN echo building $WHO | tee /who\nFROM base\nRUN exit 4"
    make(
        tmp_path,
        **{"Dockerfile": dockerfile, ".dockerignore": "Dockerfile\n.dockerignore\n*.log", "a": "", "b.log": ""},
    )
    flags = ["--build-arg", "WHO=me", "--label", "made=here", "-t", "app:1", "-t", "example.com/app:2"]
    assert "building me\n" in docker("build", "--target", "base", *flags, tmp_path)
    assert docker("run", "--rm", "example.com/app:2", "sh", "-c", "cat /who; ls -A /app") == "building me\na\n"
    listed = docker("images", "--format", "{{.Repository}}:{{.Tag}} {{.ID}}", "--filter", "label=made=here").split()
    assert (sorted(listed[::2]), len(set(listed[1::2]))) == (["app:1", "example.com/app:2"], 1)
    assert "RUN exit 4: it exited with 4" in docker.refused("build", *flags, tmp_path)
    assert "line 2" in docker.refused("build", "-", input=f"FROM {IMAGE}\nFLY away")
    assert "cannot honour" in docker.refused("build", "--network", "host", tmp_path)
    untagged = docker("build", "-q", "-", input=f"FROM {IMAGE}\nENV ONLY=id").strip()
    assert docker("images", "-q", "--no-trunc", "--filter", "dangling=true").split() == [untagged]
    assert untagged in docker("image", "prune", "-f")


def test_a_dockerfile_names_a_built_in_image_as_run_does(docker):
    docker("build", "-t", "on-python", "-", input='FROM fumehood/python\nCMD ["python", "-c", "print(6 * 7)"]')
    assert docker("run", "--rm", "on-python") == "42\n"
    docker("rmi", "on-python")


def test_a_container_keeps_its_image_whatever_happens_to_the_name(docker):
    docker("build", "-t", "moving", "-", input=f'FROM {IMAGE}\nCMD ["echo", "first"]')
    docker("create", "--name", "old", "moving")
    assert "is using it" in docker.refused("rmi", "moving")
    docker("tag", "moving", "spare")
    assert docker("rmi", "moving") == "Untagged: moving:latest\n"
    assert "Deleted: sha256:" in docker("rmi", "-f", "spare")
    assert docker("start", "-a", "old") == "first\n"
    assert "No such image: spare:latest" in docker.refused("image", "inspect", "spare")


def test_commit_save_and_load(docker):
    container = docker.start("-e", "A=kept", "-u", "web")
    docker("exec", container, "sh", "-c", "echo new >/srv/new; rm /srv/seed")
    docker("commit", "--change", 'CMD ["sh", "-c", "id -u; echo $A; ls /srv"]', container, "saved:1")
    assert docker.state(container)["Running"]
    docker("tag", "saved:1", "saved:2")
    archive = docker("save", "saved:1", "saved:2", IMAGE, input=b"")
    docker("rmi", "saved:1", "saved:2")
    with tarfile.open(fileobj=io.BytesIO(archive)) as parts:
        assert {"manifest.json", "index.json", "oci-layout"} <= set(parts.getnames())
    loaded = docker("load", input=archive).decode().splitlines()
    assert loaded == [f"Loaded image: {name}" for name in ("saved:1", "saved:2", IMAGE)]
    assert docker("run", "--rm", "saved:2") == "33\nkept\nnew\n"
    assert b"docker import" in docker.refused("load", input=oci.layer("just-a-file"))
    assert "not a valid change" in docker.refused("commit", "--change", "RUN true", container)


def test_pull_uses_the_clients_login(docker, tmp_path):
    oci.layout(layout := tmp_path / "layout", oci.busybox(), Cmd=["/bin/busybox", "echo", "pulled"])
    with registries.registry(tmp_path, registries.passwords(tmp_path)) as address:
        registries.push(f"oci:{layout}", name := f"{address}/team/tool:1")
        assert "pull access denied" in docker.refused("pull", name)
        docker("login", "-u", registries.USER, "--password-stdin", address, input=registries.PASSWORD)
        assert docker("run", "--rm", name) == "pulled\n"
        assert "Image is up to date" in docker("pull", name)
        docker("logout", address)
    (digest,) = docker.inspect(name)["RepoDigests"]
    assert docker.inspect(digest)["RepoTags"] == [name]


def test_a_built_in_image_has_a_name_that_docker_takes(docker):
    assert docker.inspect("fumehood/python")["Config"]["WorkingDir"] == "/workspace"
    assert "every tenant shares it" in docker.refused("rmi", "fumehood/python")
    assert "built-in" in docker.refused("tag", IMAGE, "fumehood/python")
