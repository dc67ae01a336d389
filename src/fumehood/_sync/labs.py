"""The blocking `Labs` and `Lab`, each a shell over its namesake in `fumehood.aio`."""

from typing import Self

from fumehood import aio
from fumehood._sync.sandbox import Tunnel, _attribute, _giving, _method, _Shell, _wait


class Lab(_Shell[aio.Lab]):
    __doc__ = aio.Lab.__doc__

    id: str = _attribute("id")
    status = _method(aio.Lab.status)
    wait = _method(aio.Lab.wait)
    exec = _method(aio.Lab.exec)
    logs = _method(aio.Lab.logs)
    open = _method(aio.Lab.open)
    evidence = _method(aio.Lab.evidence)
    reset = _method(aio.Lab.reset)
    down = _method(aio.Lab.down)

    def forward(self, name: str, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on this host, and carry each connection to what the recipe exposes as `name`."""
        return Tunnel._around(_wait(self._inner.forward(name, host_port=host_port, host=host)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _wait(self._inner.__aexit__())

    def __repr__(self) -> str:
        return repr(self._inner)


class Labs(_Shell[aio.Labs]):
    __doc__ = aio.Labs.__doc__

    def __init__(self) -> None:
        self._inner = aio.Labs()

    add = _method(aio.Labs.add)
    recipes = _method(aio.Labs.recipes)
    remove = _method(aio.Labs.remove)
    up = _giving(Lab._around, aio.Labs.up)
    get = _giving(Lab._around, aio.Labs.get)
    list = _method(aio.Labs.list)
    evidence_key = _method(aio.Labs.evidence_key)
    close = _method(aio.Labs.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
