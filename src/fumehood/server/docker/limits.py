"""Check a container's `HostConfig`, and turn its limits into a sandbox's options."""

import math
from ipaddress import ip_address

from fumehood.model import checks, membership, text
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput
from fumehood.server.docker import capabilities, logs
from fumehood.server.docker.bodies import HostConfig, LogConfig, Resources
from fumehood.server.docker.errors import refused
from fumehood.server.tenancy.quotas import MIN_MEMORY_MIB

RUNTIME = "fumehood"

_DEFAULT_CPU_PERIOD = 100_000
# The flag and the values that ask for what a sandbox has anyway.
_FIXED = {
    "cgroupns_mode": ("CgroupnsMode", "--cgroupns", ("private",)),
    "ipc_mode": ("IpcMode", "--ipc", ("private",)),
    "isolation": ("Isolation", "--isolation", ("default",)),
    "runtime": ("Runtime", "--runtime", (RUNTIME, "runc")),  # The second is the name of Docker's default.
    "volume_driver": ("VolumeDriver", "--volume-driver", ("local",)),
}


def check(config: HostConfig) -> None:
    for name, (field, flag, accepted) in _FIXED.items():
        if (value := getattr(config, name)) and value not in accepted:
            raise refused(f"{field} {value!r:.80} ({flag})", f"Leave it out, or give {accepted[0]!r}.")
    capabilities.check_names(config.cap_add)
    for name in config.storage_opt.keys() - {"size"}:
        raise refused(f"StorageOpt {name!r:.80} (--storage-opt)", "Only size is supported.")
    for group in config.group_add:
        checks.checked("GroupAdd", checks.user, f"0:{group}")
    check_restart_policy(config, auto_remove=config.auto_remove)
    log_bytes(config.log_config)
    hosts_lines(config)


def check_restart_policy(config: Resources, *, auto_remove: bool) -> None:
    policy = config.restart_policy
    if policy.maximum_retry_count and policy.name != "on-failure":
        raise InvalidInput("a maximum retry count needs the restart policy 'on-failure'")
    if auto_remove and policy.name not in ("", "no"):
        raise InvalidInput("can't create 'AutoRemove' container with restart policy", "Choose --rm or --restart.")


def options_of(config: HostConfig) -> Fields:
    """Return the options that the container's limits set."""
    options: Fields = {}
    if config.memory:
        if config.memory < MIN_MEMORY_MIB << 20:
            raise refused(f"Memory of {text.format_size(config.memory)} (-m)", f"Give at least {MIN_MEMORY_MIB}m.")
        options["memory_mib"] = config.memory >> 20
    if cpus := config.nano_cpus / 1e9 or max(0, config.cpu_quota) / (config.cpu_period or _DEFAULT_CPU_PERIOD):
        if not cpus.is_integer():
            raise refused(f"a limit of {cpus:g} CPUs (--cpus)", f"Give a whole number, such as {math.ceil(cpus)}.")
        options["cpus"] = int(cpus)
    if (config.pids_limit or 0) > 0:
        options["max_processes"] = config.pids_limit
    if size := config.storage_opt.get("size"):
        options["disk_mib"] = parse_size(size, "StorageOpt's size") >> 20
    return options


def parse_size(given: str, name: str) -> int:
    try:
        return text.parse_size(given)
    except (ValueError, OverflowError):
        raise InvalidInput(f"{name} cannot be {given!r:.80}", "Give a size such as 64m.") from None


def log_bytes(config: LogConfig) -> int:
    """Return how much of a container's output is kept."""
    if config.type == "none":
        return 0
    if config.type not in ("", "json-file", "local"):
        raise InvalidInput(f"logger: no log driver named {config.type!r:.80} is registered")
    for name in config.config.keys() - {"max-size", "max-file", "compress"}:
        raise refused(f"the log option {name!r:.80} (--log-opt)")
    count = checks.checked("max-file", checks.integer(1, 1 << 20), config.config.get("max-file", "1"))
    size = parse_size(config.config["max-size"], "max-size") if "max-size" in config.config else logs.MAX_BYTES
    return max(1, min(size * count, logs.MAX_BYTES))


def hosts_lines(config: HostConfig) -> bytes:
    """Return the lines that `--add-host` adds to /etc/hosts."""
    lines = []
    for name, _, address in (each.partition(":") for each in config.extra_hosts):
        if address == "host-gateway":
            raise refused("host-gateway in ExtraHosts (--add-host)", "A container cannot reach the host.")
        try:
            lines.append(f"{ip_address(address.strip('[]').partition('%')[0])}\t{membership.hostname(name)}\n")
        except ValueError:
            raise InvalidInput(f"ExtraHosts cannot have {name!r:.80}", "Give NAME:ADDRESS.") from None
    return "".join(lines).encode()
