"""Real clients, with no set-up."""

import hashlib
import subprocess
import zipfile

import pytest

from fumehood import Secret
from tests.helpers import matrix

pytestmark = pytest.mark.slow
SECRET = Secret("TOKEN", "real-token", ["yes.test"])


def host(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("secrets", [[], [SECRET]], ids=["passed-through", "read"])
def test_pip(sandbox, secure, tmp_path, secrets):
    (index := tmp_path / "simple/tiny").mkdir(parents=True)
    with zipfile.ZipFile(index / "tiny-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.py", "print('installed')")
        wheel.writestr("tiny-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n")
        wheel.writestr("tiny-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("tiny-1.0.dist-info/RECORD", "")
    sb = sandbox(secure, secrets=secrets)
    refused = sb.exec(f"pip install --index-url https://also.test:{secure.port}/simple tiny")
    assert f"add also.test:{secure.port} to allow" in refused.stderr
    assert (refused.ok, len(refused.connections), secure.accepted) == (False, 2, [])  # It waits before a third try.
    install = f"pip install -q --index-url https://yes.test:{secure.port}/simple tiny && python -c 'import tiny'"
    assert sb.exec(install, timeout=300).check().stdout == "installed\n"


@pytest.mark.thorough_on("qemu")
@matrix.on("network", firecracker=False)
def test_git(backend_options, sandbox, secure, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "note").write_text("cloned\n")
    author = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "Add a note"], ["update-server-info"]):
        host("git", *words, cwd=source)
    sb = sandbox(secure, backend_options=backend_options)
    assert "403" in sb.exec(f"git clone https://also.test:{secure.port}/source/.git").stderr
    assert secure.accepted == []
    assert sb.exec(f"git clone -q https://yes.test:{secure.port}/source/.git && cat source/note").stdout == "cloned\n"


def test_apt(sandbox, web, secure, tmp_path):
    control = "Package: tiny\nVersion: 1\nArchitecture: all\nMaintainer: test@example.com\nDescription: tiny\n"
    (tmp_path / "tiny/DEBIAN").mkdir(parents=True)
    (tmp_path / "tiny/DEBIAN/control").write_text(control)
    (tmp_path / "tiny/note").write_text("installed\n")
    host("dpkg-deb", "--build", "--root-owner-group", "tiny", cwd=tmp_path)
    package = (tmp_path / "tiny.deb").read_bytes()
    facts = f"Filename: tiny.deb\nSize: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n"
    (tmp_path / "Packages").write_text(control + facts)
    sb = sandbox(web, secure, secrets=[SECRET], backend_options={"backend": "gvisor"})
    sources = [f"http://yes.test:{web.port}", f"https://yes.test:{secure.port}"]
    sb.files.write("/etc/apt/sources.list", "".join(f"deb [trusted=yes] {url} ./\n" for url in sources))
    install = "rm -f /etc/apt/sources.list.d/*; apt-get -qq --error-on=any update && apt-get -qq install tiny"
    assert sb.exec(install, timeout=300).check() and sb.files.read_text("/note") == "installed\n"
    assert all(any(path.endswith("/Packages") for path, _ in server.seen) for server in (web, secure))
