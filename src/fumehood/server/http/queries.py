"""Query parameters that hold a file's name, which is any bytes. FastAPI would replace those that are not UTF-8."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import Depends
from starlette.requests import HTTPConnection


def exact(connection: HTTPConnection) -> dict[str, str]:
    """Return the query's parameters, decoded as `os.fsdecode` does on Linux."""
    query = connection.scope["query_string"].decode(errors="surrogateescape")
    return dict(parse_qsl(query, keep_blank_values=True, errors="surrogateescape"))


async def _required(connection: HTTPConnection, path: str) -> str:
    return exact(connection).get("path", path)


async def _or_dot(connection: HTTPConnection, path: str = ".") -> str:
    return await _required(connection, path)


async def _or_empty(connection: HTTPConnection, path: str = "") -> str:
    return await _required(connection, path)


FilePath = Annotated[str, Depends(_required)]
PathOrDot = Annotated[str, Depends(_or_dot)]
PathOrEmpty = Annotated[str, Depends(_or_empty)]
