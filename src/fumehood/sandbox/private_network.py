"""`PrivateNetwork`: sandboxes that reach each other by name."""

from typing import Self

from fumehood._util import tasks
from fumehood.model.errors import InvalidInput
from fumehood.model.membership import Membership
from fumehood.sandbox.local_provider import providers
from fumehood.sandbox.provider import Provider


class PrivateNetwork(tasks.Resource):
    """A network whose members reach each other by name over TCP, and nothing else. Give it to a sandbox as `join`.

    With asyncio, enter it with `async with`, or await it and later `close` it.
    """

    def __init__(self, *, _provider: Provider | None = None) -> None:
        self._provider = _provider or providers[-1]
        self._id: str | None = None
        self._is_closed = False

    async def __aenter__(self) -> Self:
        self._id = self._id or await self._provider.create_network()
        return self

    def __repr__(self) -> str:
        return f"<PrivateNetwork {self._id}>"

    @property
    def id(self) -> str:
        """The network's id."""
        if self._id is None:
            raise InvalidInput("the private network is not open yet", "Await it, or enter it with `async with`.")
        return self._id

    def alias(self, *names: str) -> Membership:
        """Return a value for `join` that gives the sandbox these further names, in this network alone."""
        return Membership(self.id, names)

    async def close(self) -> None:
        """Remove the network. Its members run on, and no longer reach each other. Closing again does nothing."""
        if self._id and not self._is_closed:
            await self._provider.remove_network(self._id)
            self._is_closed = True
