"""What saved state refuses to open on."""

import asyncio
import platform

import pytest

import fumehood
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.sandbox import Sandbox


@pytest.mark.parametrize("cold", [False, True])
def test_another_architecture_is_refused_and_nothing_is_lost(plan, monkeypatch, cold):
    refusal = "the snapshot is for x86-64, and this host is arm64"

    async def main():
        async with Sandbox(_controller=DetachedController(planned := plan())) as sandbox:
            await sandbox.files.write("a", "kept")
            await sandbox.snapshot("saved")
            await sandbox.pause()
            with monkeypatch.context() as patch:
                patch.setattr(platform, "machine", lambda: "aarch64")
                with pytest.raises(fumehood.Unsupported, match=refusal):
                    snapshots.plan_for(planned.context, planned.options.replace(cold=cold), "saved")
                with pytest.raises(fumehood.Unsupported, match=refusal):
                    await sandbox.resume(cold=cold)
            await sandbox.resume(cold=cold)
            assert await sandbox.files.read("a") == b"kept"

    asyncio.run(main())


def test_a_sandbox_of_this_process_does_not_resume_cold(plan):
    async def main():
        async with Sandbox(_controller=LocalController(plan())) as sandbox:
            await sandbox.pause()
            with pytest.raises(fumehood.Unsupported, match="only a server's sandbox"):
                await sandbox.resume(cold=True)
            assert sandbox.status == "paused"

    asyncio.run(main())
