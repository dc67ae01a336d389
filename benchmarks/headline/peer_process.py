"""Runs in another library's environment. For each line of input, it makes one call and prints its milliseconds."""

import asyncio
import sys
import time


def sandlock(command):
    import sandlock

    if sandlock.landlock_abi_version() < sandlock.min_landlock_abi():
        sys.exit("sandlock is left out, since it needs a newer Landlock than this kernel has.")
    return lambda: sandlock.Sandbox(fs_readable=["/usr", "/lib", "/etc"]).run(command).stdout.decode()


def quicksand(_command):
    """Use the system's QEMU, with emulation. Its image has no Python."""
    from quicksand_core import Sandbox

    async def echo():
        async with Sandbox(image="alpine", accel=None, boot_timeout=600) as sandbox:
            return (await sandbox.execute("echo 1")).stdout

    return lambda: asyncio.run(echo())


if __name__ == "__main__":
    call = {"sandlock": sandlock, "quicksand": quicksand}[sys.argv[1]](sys.argv[2:])
    print("ready", flush=True)
    for _ in sys.stdin:
        started = time.perf_counter()
        assert call() == "1\n"
        print((time.perf_counter() - started) * 1000, flush=True)
