"""Ping, version, info, events and login."""

import os
import platform
import time
from collections import Counter

from fumehood._util import platforms
from fumehood.model.encoding import Fields
from fumehood.model.version import __version__
from fumehood.server.docker import events, limits, views
from fumehood.server.docker.filters import format_time, parse_time
from fumehood.server.docker.routes.table import Call, route

MIN_VERSION, MAX_VERSION = (1, 24), (1, 47)
SERVER_HEADERS = {"Api-Version": "1.47", "Docker-Experimental": "false", "Ostype": "linux", "Server": "fumehood"}

_VERSION = "27.5.1-fumehood"  # Tools compare this with the release of Docker that has the same API.


@route("GET", "/_ping")
@route("HEAD", "/_ping", only_reads=True)
async def ping(call: Call) -> None:
    call.request.response_headers |= {"Builder-Version": "1", "Swarm": "inactive", "Cache-Control": "no-store"}
    await call.request.respond(200, b"OK", "text/plain; charset=utf-8")


@route("GET", "/version")
async def version(call: Call) -> Fields:
    details = {"ApiVersion": "{}.{}".format(*MAX_VERSION), "MinAPIVersion": "{}.{}".format(*MIN_VERSION)}
    details |= {"Os": "linux", "Arch": platforms.host().debian, "GitCommit": "", "GoVersion": "", "KernelVersion": ""}
    component = {"Name": "Engine", "Version": _VERSION, "Details": details | {"Experimental": "false"}}
    return {"Platform": {"Name": f"fumehood {__version__}"}, "Version": _VERSION, "Components": [component], **details}


@route("GET", "/info")
async def info(call: Call) -> Fields:
    engine, quotas = call.engine, call.caller.tenant.account.quotas
    statuses, backend = Counter(each.status for each in engine.table), engine.planner.offered[0]
    host_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {
        "ID": call.caller.tenant.id,
        "Name": platform.node(),
        "ServerVersion": _VERSION,
        "OperatingSystem": f"fumehood {__version__} on {backend}",
        "OSType": "linux",
        "Architecture": platforms.host().machine,
        "Containers": statuses.total(),
        "ContainersRunning": statuses["running"] + statuses["restarting"],
        "ContainersPaused": statuses["paused"],
        "ContainersStopped": statuses["created"] + statuses["exited"],
        "Images": len(await engine.images.all()),
        "NCPU": min(os.cpu_count() or 1, quotas.cpus or 1 << 20),
        "MemTotal": min(host_bytes, (quotas.memory_mib or host_bytes) << 20),
        "Driver": views.DRIVER,
        "DriverStatus": [["Backend", backend.name], ["Isolation", backend.isolation]],
        "LoggingDriver": "json-file",
        "Plugins": {"Volume": ["local"], "Network": ["bridge", "null"], "Log": ["json-file", "local"]},
        "Runtimes": {limits.RUNTIME: {}},
        "DefaultRuntime": limits.RUNTIME,
        "Swarm": {"LocalNodeState": "inactive"},
        "IndexServerAddress": "https://index.docker.io/v1/",
        "SystemTime": format_time(time.time_ns()),
        "LiveRestoreEnabled": True,
        "SecurityOptions": [],
        "Labels": [],
        "ExperimentalBuild": False,
        **dict.fromkeys(("MemoryLimit", "SwapLimit", "CpuCfsPeriod", "CpuCfsQuota", "PidsLimit"), True),
        **dict.fromkeys(("IPv4Forwarding", "BridgeNfIptables", "BridgeNfIp6tables"), True),
    }


@route("GET", "/events")
async def follow_events(call: Call) -> None:
    filters, stream = call.filters(events.FILTERS), call.engine.events
    since, until = (parse_time(given) if (given := call.text(name)) else None for name in ("since", "until"))
    seen = stream.count if since is None and until is None else 0

    async def send() -> None:
        await call.request.start()
        async for event in stream.follow(seen, until):
            if event["timeNano"] >= (since or 0) and events.matches(filters, event):
                await call.send_line(event)

    await call.while_connected(send())


@route("POST", "/auth", only_reads=True)
async def log_in(call: Call) -> Fields:
    """The client keeps the credentials, and sends them with each pull."""
    await call.json()
    return {"Status": "The credentials were not checked. The next pull will check them.", "IdentityToken": ""}
