"""Runs in the rig's VM, as `power_cut.py DEVICE...`. It makes one change on each disk, and then waits to be killed.

One fsync commits all of a journal, so a change that shared a disk with a later one would prove nothing.
"""

import asyncio
import subprocess
import sys
import time
from pathlib import Path

from fumehood._util import durability
from fumehood.capabilities import keys
from fumehood.storage.store import Store, Tenancy

ACKNOWLEDGED = "every change is acknowledged"


def put(store, kind, content):
    async def build(directory):
        (directory / "file").write_text(content)
        return {}

    return asyncio.run(store.put(kind, "one", build))


def add(home):
    put(Store(home, Tenancy("tenant")), "snapshots", "new")


def replace(home):
    put(Store(home), "volumes", "old")
    put(Store(home), "volumes", "new")


def remove(home):
    Store(home).discard(put(Store(home), "images", "old"))


def key(home):
    keys.for_receipts(Store(home))


def unsynced(home):
    """The control, which shows that this test can lose a change. It must be the last."""
    durability.sync_directory = lambda path: None
    add(home)


CHANGES = [add, replace, remove, key, unsynced]

if __name__ == "__main__":
    for change, device in zip(CHANGES, sys.argv[1:], strict=True):
        (top := Path("/run", change.__name__)).mkdir()
        subprocess.run(["/run/busybox", "mount", "-t", "ext4", "-o", "commit=3600", device, top], check=True)
        change(top / "home")
    Path("/dev/console").write_text(f"{ACKNOWLEDGED}\n")
    time.sleep(3600)
