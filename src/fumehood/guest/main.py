"""The agent's entry point. Its arguments are the kind of guest, the address of the pipe, and any configuration."""

import gc
import sys

from fumehood.guest.agent import Agent
from fumehood.guest.minimal_imports import signal
from fumehood.guest.reporting import log
from fumehood.guest.workload import Workload
from fumehood.wire import frames
from fumehood.wire.frames import Message


def _make_workload(kind: str, config: Message) -> Workload:
    if kind == "vm":
        from fumehood.guest.vm import VmWorkload

        return VmWorkload()
    if kind == "gvisor":
        from fumehood.guest.gvisor import GvisorWorkload

        return GvisorWorkload(config)
    from fumehood.guest.process import ProcessWorkload

    return ProcessWorkload(config)


def _run(kind: str, address: str, config: Message) -> None:
    try:
        agent = Agent(_make_workload(kind, config), address)
        gc.freeze()  # A collection would otherwise write to, and so copy, every page in every clone.
        log(f"ready on {address}")
        agent.serve()
    except Exception:
        import traceback

        log(traceback.format_exc())


def main() -> None:
    _, kind, address, *config = sys.argv
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Process 1 then ignores it.
    if kind == "zygote":
        from fumehood.guest import standby, zygote  # noqa: F401  (Most of a pool's agents need `standby`.)

        zygote.serve(lambda config: _run("process", address, config))
    else:
        _run(kind, address, frames.load_message(config[0].encode(), len(config[0])) if config else {})
