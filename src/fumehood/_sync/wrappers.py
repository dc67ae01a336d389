"""How a blocking class or function is made from an asyncio one."""

import atexit
import functools
import os
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Iterator
from contextlib import ExitStack
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar

from fumehood._util import portal
from fumehood._util.portal import Call

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")


class _Closes(Protocol):
    async def close(self) -> None: ...


C = TypeVar("C", bound=_Closes)

# These are closed as the program exits, so that their volumes are still saved.
unclosed: set[_Closes] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=unclosed.clear)


@atexit.register
def _close_the_rest() -> None:
    with ExitStack() as stack:
        while unclosed:
            stack.callback(wait, unclosed.pop().close())


class Wrapper(Generic[T]):
    _inner: T

    @classmethod
    def _wrap(cls, inner: T) -> Self:
        wrapper = object.__new__(cls)  # A subclass's constructor is the public one, which makes a new `inner`.
        wrapper._inner = inner
        return wrapper


class Closable(Wrapper[C]):
    def _close_at_exit(self) -> Self:
        unclosed.add(self._inner)
        return self

    def close(self) -> None:
        """Close it. Closing again does nothing."""
        unclosed.discard(self._inner)
        wait(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def wait(awaitable: Awaitable[T]) -> T:
    async def work() -> T:
        return await awaitable

    return Call().wait(work())


def function(inner: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """Make a blocking function. Its `on_output` and `on_result`, if it is given them, run in the caller's thread."""

    @functools.wraps(inner)
    def blocking(*arguments: P.args, **options: P.kwargs) -> T:
        call = Call()
        for name in ("on_output", "on_result"):
            if callable(listener := options.get(name)):
                options[name] = call.in_this_thread(listener)
        return call.wait(inner(*arguments, **options))

    blocking.__module__ = "fumehood"  # pickle looks it up there, and would otherwise find `inner`.
    return blocking


def returning(
    wrap: Callable[[T], U], inner: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]
) -> Callable[Concatenate[Any, P], U]:
    """Make a blocking method whose result is wrapped too."""
    call = function(inner)

    @functools.wraps(inner)
    def blocking(wrapper: Any, /, *arguments: P.args, **options: P.kwargs) -> U:
        return wrap(call(wrapper._inner, *arguments, **options))

    return blocking


def method(inner: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate[Any, P], T]:
    return returning(lambda value: value, inner)


def attribute(name: str) -> Any:
    return property(lambda wrapper: getattr(wrapper._inner, name))


def iterate(source: AsyncIterable[T]) -> Iterator[T]:
    async def close() -> None:
        await items.aclose()

    items: Any = aiter(source)
    try:
        while (item := wait(anext(items, None))) is not None:
            yield item
    finally:
        portal.start(close())  # The garbage collector may get here on any thread, so this must not wait.
