"""`--cap-add`. Root's Linux capabilities depend on the backend alone, so a container needs one where root has them."""

from fumehood.model.errors import InvalidInput
from fumehood.model.result import Isolation
from fumehood.server.docker.errors import refused

_EVERYWHERE = {"CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID"}
_ON_GVISOR = _EVERYWHERE | {"SETPCAP", "NET_BIND_SERVICE", "SYS_CHROOT", "MKNOD", "AUDIT_WRITE", "SETFCAP"}
_IN_A_VM = _ON_GVISOR | {
    *("ALL", "AUDIT_CONTROL", "AUDIT_READ", "BLOCK_SUSPEND", "BPF", "CHECKPOINT_RESTORE", "DAC_READ_SEARCH"),
    *("IPC_LOCK", "IPC_OWNER", "LEASE", "LINUX_IMMUTABLE", "MAC_ADMIN", "MAC_OVERRIDE", "NET_ADMIN", "NET_BROADCAST"),
    *("NET_RAW", "PERFMON", "SYS_ADMIN", "SYS_BOOT", "SYS_MODULE", "SYS_NICE", "SYS_PACCT", "SYS_PTRACE", "SYS_RAWIO"),
    *("SYS_RESOURCE", "SYS_TIME", "SYS_TTY_CONFIG", "SYSLOG", "WAKE_ALARM"),
}
_OF_ROOT = {"vm": _IN_A_VM, "emulated": _IN_A_VM, "gvisor": _ON_GVISOR}


def check_names(added: list[str]) -> None:
    for name in _lacking(added, _IN_A_VM):
        raise InvalidInput(f"invalid CapAdd: unknown capability: {name!r:.80}")


def check_held(added: list[str], isolation: Isolation) -> None:
    for name in _lacking(added, _OF_ROOT.get(isolation, _EVERYWHERE)):
        hint = "Root has it in a VM. Ask the operator to put firecracker or qemu in tenant_backends."
        raise refused(f"CapAdd {name!r:.80} (--cap-add) on {isolation}", hint)


def _lacking(added: list[str], held: set[str]) -> list[str]:
    return [name for name in added if name.upper().removeprefix("CAP_") not in held]
