"""An agent that checks the calls that Harbor's oracle does not make. It runs in Harbor's Python."""

import os
import tempfile
from pathlib import Path

from harbor.agents.nop import NopAgent


async def failure(call):
    try:
        await call
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    raise AssertionError("it succeeded")


class Checker(NopAgent):
    async def run(self, instruction, environment, context):
        with tempfile.TemporaryDirectory() as path:
            await self.commands(environment)
            await self.uploads(environment, Path(path))
            await self.downloads(environment, Path(path, "downloads"))

    async def commands(self, environment):
        pieces = []

        async def keep(text, stream):
            pieces.append((stream, text))

        with environment.scoped_output_callback(keep):
            done = await environment.exec("echo $A $PWD $UID; echo no >&2; exit 3", "/etc", {"A": "a"}, user=7)
        assert (done.stdout, done.stderr, done.return_code) == ("a /etc 7\n", "no\n", 3), done
        assert sorted(pieces) == [("stderr", "no\n"), ("stdout", "a /etc 7\n")], pieces
        assert "RuntimeError: Command timed out" in await failure(environment.exec("sleep 1000", timeout_sec=1))
        assert "no service db" in await failure(environment.service_exec("true", service="db"))

    async def uploads(self, environment, directory):
        for text in "ab":  # With the same size and time.
            (file := directory / "file").write_text(text)
            file.chmod(0o754)
            os.utime(file, (1, 1))
            await environment.upload_dir(directory, "/new/deep")
        await environment.upload_file(file, "/tmp")
        await environment.upload_file(file, "/other/name")
        await environment.upload_dir(directory, "/tmp")
        done = await environment.exec("cat /new/deep/file /other/name; id -u; stat -c '%u %a' /tmp /tmp/file")
        assert done.stdout == "bb1000\n0 1777\n0 754\n", done
        assert "could not be copied" in await failure(environment.upload_dir(directory, "/tmp/file/below"))

    async def downloads(self, environment, target):
        links = (
            "ln -s /nonexistent absolute; ln -s ../x up; ln -s . here; ln -s ../here/.. sub/via; ln -s ../file sub/in"
        )
        script = f"mkdir -p sub .git; touch .git/HEAD; echo text > file; {links}; chmod 555 sub; ln -s out ../link"
        assert (await environment.exec(script, cwd="/out", user="root")).return_code == 0
        await environment.download_dir("/link", target)
        found = {str(each.relative_to(target)) for each in target.rglob("*")}
        assert found == {".git", ".git/HEAD", "file", "here", "sub", "sub/in"}, found
        await environment.download_file("/out/file", target / "new/copy")
        assert (target / "new/copy").read_text() == "text\n"
        assert "NotFound" in await failure(environment.download_file("/missing", target / "missing"))
