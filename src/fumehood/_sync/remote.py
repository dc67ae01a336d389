"""The blocking `connect`, a shell over its namesake in `fumehood.aio`."""

from typing import Unpack

from fumehood import aio
from fumehood._sync import capabilities, labs
from fumehood._sync import sandbox as blocking
from fumehood._sync.sandbox import _giving, _method, _wait
from fumehood.config.options import LiveArguments
from fumehood.model.values import Snapshot


class Remote(blocking._Closable[aio.Remote]):
    __doc__ = aio.Remote.__doc__

    run = _method(aio.Remote.run)
    exec = _method(aio.Remote.exec)
    create = _giving(blocking.Sandbox._around, aio.Remote.create)
    ensure = _giving(blocking.Sandbox._around, aio.Remote.ensure)
    sandbox = _giving(blocking.Sandbox._around, aio.Remote.sandbox)
    list_sandboxes = _method(aio.Remote.list_sandboxes)
    list_snapshots = _method(aio.Remote.list_snapshots)
    remove_snapshot = _method(aio.Remote.remove_snapshot)
    list_volumes = _method(aio.Remote.list_volumes)
    remove_volume = _method(aio.Remote.remove_volume)
    list_images = _method(aio.Remote.list_images)
    inspect_image = _method(aio.Remote.inspect_image)
    pull_image = _method(aio.Remote.pull_image)
    build_image = _method(aio.Remote.build_image)
    import_image = _method(aio.Remote.import_image)
    remove_image = _method(aio.Remote.remove_image)
    set_secret = _method(aio.Remote.set_secret)
    secret = _method(aio.Remote.secret)
    remove_secret = _method(aio.Remote.remove_secret)

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> blocking.Sandbox:
        """`fumehood.Sandbox`, on the server. If this process dies, the server closes it a minute later."""
        return blocking.Sandbox._around(_wait(self._inner.Sandbox(snapshot=snapshot, **options)))

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> blocking.Pool:
        """`fumehood.Pool`, with its sandboxes on the server."""
        inner = _wait(self._inner.Pool(size, snapshot=snapshot, **options))
        return blocking.Pool._around(inner)._keep(inner)

    def Registry(self) -> capabilities.Registry:
        """`fumehood.Registry`, of this tenant's capabilities on the server."""
        return capabilities.Registry._around(self._inner.Registry())

    def Labs(self) -> labs.Labs:
        """`fumehood.Labs`, on this server."""
        return labs.Labs._around(self._inner.Labs())

    def close(self) -> None:
        """Close what `Sandbox` and `Pool` made. What `create`, `ensure` and `sandbox` gave runs on."""
        super().close()

    def __repr__(self) -> str:
        return repr(self._inner)


def connect(url: str | None = None, *, api_key: str | None = None) -> Remote:
    """A server, by default that of `FUMEHOOD_URL` and `FUMEHOOD_API_KEY`. Nothing is sent until the first call.

    A `ray://` URL is a Ray cluster, which is asked at once what its nodes have.
    """
    inner = aio.connect(url, api_key=api_key)
    return Remote._around(inner)._keep(inner)
