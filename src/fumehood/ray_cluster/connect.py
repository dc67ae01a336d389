"""Connect to Ray, with a clear error on a host that does not have it installed."""

from typing import TYPE_CHECKING

from fumehood._util import platforms, tasks
from fumehood.config import HostConfig
from fumehood.model.errors import BackendUnavailable

if TYPE_CHECKING:
    from fumehood.ray_cluster.placer import RayPlacer


async def open_placer(
    host: HostConfig, address: str | None, queue_timeout: float, name: str | None = None
) -> "RayPlacer":
    def join() -> "RayPlacer":
        try:
            from fumehood.ray_cluster.placer import RayPlacer
        except ModuleNotFoundError as error:
            raise BackendUnavailable(
                f"a cluster needs {error.name}", "Install fumehood with its `ray` extra."
            ) from None
        return RayPlacer(host, address, queue_timeout, name)

    platforms.check()
    placer = await tasks.in_thread(join)
    await placer.refresh_nodes()
    return placer
