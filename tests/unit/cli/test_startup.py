"""The command starts quickly."""

import subprocess
import sys

from tests.support import COMMAND


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help"], capture_output=True)
    imported = {line.split()[-1] for line in done.stderr.decode().splitlines()}
    assert b"-c CODE" in done.stdout
    assert "argparse" in imported
    assert not imported & {"asyncio", "rich", "h11", "zstandard", "fumehood.sandbox"}
