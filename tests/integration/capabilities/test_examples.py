"""Each example, through the library, the command and HTTP."""

import json
import os
import shutil
import subprocess

import pytest

import fumehood
from tests import support
from tests.helpers import matrix

CALLS = {
    "markdown": ({"text": "# Grüße\n<b>"}, {"html": "<h1>Grüße</h1>\n<p>&lt;b&gt;</p>\n", "headings": ["Grüße"]}),
    "word-count": ({"text": "Да, да! No.", "top": 1}, {"words": 3, "commonest": [["да", 2]]}),
    "factor": (2**62 - 2**31, [2] * 31 + [2**31 - 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", matrix.some_thorough(CALLS, "markdown"))
def test_an_example(name, built, home, shared_tenant, tmp_path):
    given, expected = CALLS[name]
    directory = shutil.copytree(support.CHECKOUT / "examples/capabilities" / name, tmp_path / name)
    if name == "factor":
        build = (directory / "capability.toml").read_text().splitlines()[0].partition(": ")[2]
        subprocess.run(build.split(), cwd=directory, check=True)
    if name == "word-count":
        built("@node")
        shutil.copytree(home / "images/@node", shared_tenant.server.home / "images/@node", copy_function=os.link)

    registry = fumehood.Registry()
    assert registry.call(registry.add(directory), given).output == expected
    registry.remove(name)
    for variables in (os.environ, shared_tenant.variables):
        assert support.cli("capability", "add", directory, env=variables).stdout.startswith(f"{name}@1.0.0".encode())
        called = support.cli("capability", "call", name, input=json.dumps(given).encode(), env=variables)
        assert json.loads(called.stdout) == expected
    assert shared_tenant.ok("POST", f"/capabilities/{name}/call", given)["output"] == expected
    shared_tenant.ok("DELETE", f"/capabilities/{name}")
