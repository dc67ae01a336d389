"""The blocking `connect`."""

from typing import Unpack

from fumehood._sync import capabilities, labs
from fumehood._sync import sandbox as blocking
from fumehood._sync.wrappers import Closable, method, returning, wait
from fumehood.client import remote
from fumehood.client.remote import Remote as AsyncRemote
from fumehood.config.arguments import LiveArguments
from fumehood.model.values import Snapshot


class Remote(Closable[AsyncRemote]):
    __doc__ = AsyncRemote.__doc__

    run = method(AsyncRemote.run)
    exec = method(AsyncRemote.exec)
    judge = method(AsyncRemote.judge)
    create = returning(blocking.Sandbox._wrap, AsyncRemote.create)
    ensure = returning(blocking.Sandbox._wrap, AsyncRemote.ensure)
    sandbox = returning(blocking.Sandbox._wrap, AsyncRemote.sandbox)
    list_sandboxes = method(AsyncRemote.list_sandboxes)
    list_snapshots = method(AsyncRemote.list_snapshots)
    remove_snapshot = method(AsyncRemote.remove_snapshot)
    list_volumes = method(AsyncRemote.list_volumes)
    remove_volume = method(AsyncRemote.remove_volume)
    list_images = method(AsyncRemote.list_images)
    inspect_image = method(AsyncRemote.inspect_image)
    pull_image = method(AsyncRemote.pull_image)
    build_image = method(AsyncRemote.build_image)
    import_image = method(AsyncRemote.import_image)
    remove_image = method(AsyncRemote.remove_image)
    set_secret = method(AsyncRemote.set_secret)
    secret = method(AsyncRemote.secret)
    remove_secret = method(AsyncRemote.remove_secret)

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> blocking.Sandbox:
        """Make a `fumehood.Sandbox` there. If this process dies, a server closes it a minute later."""
        return blocking.Sandbox._wrap(wait(self._inner.Sandbox(snapshot=snapshot, **options)))

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> blocking.Pool:
        """Make a `fumehood.Pool` whose sandboxes run there."""
        inner = wait(self._inner.Pool(size, snapshot=snapshot, **options))
        return blocking.Pool._wrap(inner)._close_at_exit()

    def PrivateNetwork(self) -> blocking.PrivateNetwork:
        """Make a `fumehood.PrivateNetwork` for sandboxes that run there."""
        return blocking.PrivateNetwork._wrap(wait(self._inner.PrivateNetwork()))

    def Registry(self) -> capabilities.Registry:
        """Return the `fumehood.Registry` of this tenant's capabilities on the server."""
        return capabilities.Registry._wrap(self._inner.Registry())

    def Labs(self) -> labs.Labs:
        """Return the `fumehood.Labs` of this tenant on the server."""
        return labs.Labs._wrap(self._inner.Labs())

    def __repr__(self) -> str:
        return repr(self._inner)


def connect(url: str | None = None, *, api_key: str | None = None) -> Remote:
    return Remote._wrap(remote.connect(url, api_key=api_key))._close_at_exit()


connect.__doc__ = remote.connect.__doc__
