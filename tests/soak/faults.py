"""The faults. Each returns whether it found a target, which is always a descendant of this process."""

import os
import signal
import time
from contextlib import suppress

from fumehood.backends.host import processes
from tests import support


def kill_a_vmm(trial, rng):
    """Kill a VMM, or the process that starts its jail."""
    victims = []
    for pid in (each for top in processes.children(os.getpid()) for each in (top, *support.descendants(top))):
        for each in processes.children(pid):
            with suppress(OSError):
                parent, name = support.status(pid)["Name"], support.status(each)["Name"]
                # Under root, Firecracker's jailer takes the place of bubblewrap, and then becomes the VMM.
                if "bwrap" in (parent, name) or name.startswith(("jailer", "firecracker")):
                    victims.append(os.pidfd_open(each))
    try:
        signal.pidfd_send_signal(rng.choice(victims), signal.SIGKILL)
    except (IndexError, ProcessLookupError):
        return False
    finally:
        for each in victims:
            os.close(each)
    return True


def kill_a_caller(trial, rng):
    if process := rng.choice(trial.callers[1:]).process:
        process.kill()
    return bool(process)


def kill_the_server(trial, rng):
    trial.server.stop(signal.SIGKILL)
    trial.server.start()
    return True


def fill_the_disk(trial, rng):
    """Fill the disk completely or almost, so that writes fail both at their start and in their middle."""
    spare, disk = rng.choice([0, 0, 64 << 10, 8 << 20]), os.statvfs(trial.home)
    with (filler := trial.home / "filler").open("wb", buffering=0) as file:
        with suppress(OSError):
            for start in range(0, disk.f_bavail * disk.f_frsize - spare, step := 64 << 20):
                os.posix_fallocate(file.fileno(), start, step)
        with suppress(OSError):
            file.seek(0, os.SEEK_END)
            while file.write(bytes(1 << 20)):
                pass
        file.truncate(max(0, filler.stat().st_size - spare))
        time.sleep(rng.uniform(0.5, 2))
    filler.unlink()
    return True
