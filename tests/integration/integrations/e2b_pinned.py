"""The calls that OpenAI Agents can make and that its example does not, with the E2B SDK that it pins."""

import asyncio
from importlib.metadata import version

from e2b import PtySize
from e2b_code_interpreter import AsyncSandbox


async def main():
    sandbox = await AsyncSandbox.create("base", lifecycle={"on_timeout": "pause", "auto_resume": True})
    await sandbox.files.write("a", b"kept")
    seen = []
    terminal = await sandbox.pty.create(PtySize(rows=24, cols=80), seen.append)
    await sandbox.pty.send_stdin(terminal.pid, b"stty size; exit\n")
    await terminal.wait()
    assert b"24 80" in b"".join(seen)

    snapshot = await sandbox.create_snapshot()
    await sandbox.pause()
    assert (await AsyncSandbox.get_info(sandbox.sandbox_id)).state == "paused"
    for each in (await AsyncSandbox.connect(sandbox.sandbox_id), await AsyncSandbox.create(snapshot.snapshot_id)):
        assert await each.is_running() and await each.files.read("a", format="bytes") == b"kept"
    assert await AsyncSandbox.delete_snapshot(snapshot.snapshot_id) and await sandbox.kill()
    print(version("e2b"))


asyncio.run(main())
