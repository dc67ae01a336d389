"""A real PostgreSQL of the tests' own, on a Unix socket alone."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests import support


@contextmanager
def postgres():
    """Yields its URL."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    with tempfile.TemporaryDirectory(dir=support.shared_temporary_directory()) as directory:
        options = {"cwd": directory, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:  # It refuses to run as root.
            shutil.chown(directory, options.setdefault("user", "nobody"))
        subprocess.run(
            [programs / "initdb", "--no-sync", "--auth=trust", "--username=tests", "data"], check=True, **options
        )
        command = [programs / "postgres", "-D", "data", "-F", "-k", directory, "-c", "listen_addresses="]
        with subprocess.Popen(command, **options) as process:
            try:
                support.wait_until(
                    lambda: not subprocess.run([programs / "pg_isready", "-q", "-h", directory]).returncode
                )
                yield f"postgresql://tests@/postgres?host={directory}"
            finally:
                process.terminate()
