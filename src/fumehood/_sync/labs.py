"""The blocking `Labs` and `Lab`."""

from typing import Self

from fumehood._sync.sandbox import Tunnel
from fumehood._sync.wrappers import Closable, Wrapper, attribute, method, returning, wait
from fumehood.client.labs import Lab as AsyncLab
from fumehood.client.labs import Labs as AsyncLabs


class Lab(Wrapper[AsyncLab]):
    __doc__ = AsyncLab.__doc__

    id: str = attribute("id")
    status = method(AsyncLab.status)
    wait = method(AsyncLab.wait)
    exec = method(AsyncLab.exec)
    logs = method(AsyncLab.logs)
    open = method(AsyncLab.open)
    evidence = method(AsyncLab.evidence)
    reset = method(AsyncLab.reset)
    down = method(AsyncLab.down)

    def forward(self, name: str, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on this host, and carry each connection to what the recipe exposes as `name`."""
        return Tunnel._wrap(wait(self._inner.forward(name, host_port=host_port, host=host)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        wait(self._inner.__aexit__())

    def __repr__(self) -> str:
        return repr(self._inner)


class Labs(Closable[AsyncLabs]):
    __doc__ = AsyncLabs.__doc__

    def __init__(self) -> None:
        self._inner = AsyncLabs()

    add = method(AsyncLabs.add)
    recipes = method(AsyncLabs.recipes)
    remove = method(AsyncLabs.remove)
    up = returning(Lab._wrap, AsyncLabs.up)
    get = returning(Lab._wrap, AsyncLabs.get)
    list = method(AsyncLabs.list)
    evidence_key = method(AsyncLabs.evidence_key)
