"""The configuration of `fumehood serve`."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fumehood.config.fields import Flag, option
from fumehood.model import checks
from fumehood.model.policy import Network, addresses
from fumehood.model.text import MIB


def _domain(value: object) -> str:
    with suppress(ValueError):
        if isinstance(name := addresses.parse_host(checks.string(value)), str):
            return name
    raise ValueError("a name such as sandboxes.example.net")


@dataclass(frozen=True, kw_only=True)
class ServerConfig:
    listen_host: str = option(
        "127.0.0.1",
        checks.listening_address,
        "The address to listen on. Any but loopback needs TLS, or `insecure_http`.",
        Flag("serve", "ADDRESS", ("--host",)),
    )
    listen_port: int = option(
        8470, checks.integer(0, 65535), "The port, or 0 for any that is free.", Flag("serve", "PORT", ("--port",))
    )
    tls_certificate: Path | None = option(
        None, checks.config_path, "A certificate chain in PEM, read at the start.", Flag("serve", "FILE")
    )
    tls_key: Path | None = option(None, checks.config_path, "The certificate's key, in PEM.", Flag("serve", "FILE"))
    insecure_http: bool = option(
        False, checks.boolean, "Listen beyond loopback without TLS, behind a proxy that provides it.", Flag("serve")
    )
    database_url: str | None = option(
        None,
        checks.string,
        "A `postgresql://` URL. It needs the `postgres` extra, and each server needs a database of its own.",
        Flag("serve", "URL", ("--database",)),
        default_text="SQLite, in the home",
    )
    port_domain: str = option("localhost", _domain, "The domain under which sandboxes' ports get their host names.")
    allow_weak_isolation: bool = option(
        False, checks.boolean, "Let several tenants share a server that offers `emulated` or `process`.", Flag("serve")
    )
    unsafe_emulated_labs: bool = option(
        False, checks.boolean, "Let labs run on emulated QEMU. This is for development only.", Flag("serve")
    )
    run_code_tenant: str | None = option(
        None,
        checks.string,
        "The tenant for calls to `/run_code` that have no key. Anyone who can reach the port can then run code.",
        Flag("serve", "NAME"),
        default_text="such calls are refused",
    )
    docker_socket: Path | None = option(
        None, checks.config_path, "Serve the Docker Engine API on this Unix socket.", Flag("serve", "PATH")
    )
    docker_tenant: str = option(
        "default", checks.string, "The tenant for every request on `docker_socket`.", Flag("serve", "NAME")
    )
    docker_bind_roots: tuple[Path, ...] = option(
        (),
        checks.config_paths,
        "The host's directories in which containers may have bind mounts.",
        Flag("serve", "DIR[,DIR]"),
    )
    docker_publish_address: str = option(
        "127.0.0.1", checks.listening_address, "The address on which containers' ports are published."
    )
    docker_cpus: int = option(2, checks.cpus, "The CPUs of a container that sets no limit, if the host has as many.")
    docker_memory_mib: int = option(2048, checks.memory_mib, "The memory of a container that sets no limit.")
    docker_disk_mib: int = option(8192, checks.disk_mib, "The room for all that a container writes outside volumes.")
    tenant_backends: tuple[str, ...] = option((), checks.string_list, "Other backends that a request may name.")
    tenant_allow: tuple[str, ...] = option(
        ("*",),
        checks.allow_rules,
        "Each rule that a tenant allows must lie within one of these. Builds and pulls are held to them too.",
        default_text="any public host",
    )
    tenant_deny: tuple[str, ...] = option(
        (),
        lambda value: tuple(Network(deny=checks.string_list(value)).deny),
        "Deny rules that are added to every tenant's sandboxes, builds and pulls.",
    )
    host_sandboxes: int = option(512, checks.integer(1, 1 << 20), "The host is full at this many sandboxes.")
    host_memory_mib: int | None = option(
        None,
        checks.memory_mib,
        "The host is full when its sandboxes have this much memory. On a cluster, Ray counts it unless this is set.",
        default_text="80% of the memory",
    )
    queue_timeout: float = option(30.0, checks.seconds, "Seconds that a request waits for room.")
    max_request_bytes: int = option(32 * MIB, checks.byte_count, "The limit on a JSON body.", default_text="32 MiB")
    ray_address: str | None = option(
        None, checks.string, "Put sandboxes on the nodes of this Ray cluster.", Flag("serve", "ADDRESS", ("--ray",))
    )
