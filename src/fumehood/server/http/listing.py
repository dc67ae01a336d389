"""Search, sorting and paging, which every route that returns a list offers in the same way."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query
from starlette.responses import Response

from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.server.http.responses import json_response

T = TypeVar("T")

TOTAL = "X-Total-Count"
_SORTABLE = (str, int, float, type(None))


def _fields(item: Any) -> Mapping[str, Any]:
    return item if isinstance(item, Mapping) else vars(item)


@dataclass
class Listing:
    search: str = ""
    sort: str = ""
    offset: int = 0
    limit: int | None = None

    def select(self, items: Iterable[T], fields: Callable[[T], Mapping[str, Any]] = _fields) -> tuple[list[T], int]:
        """Return one page of the items, and how many match in all. `fields` has what can be searched and sorted."""
        found = list(items)
        if words := self.search.casefold().split():
            texts = ("\n".join(_texts(fields(each).values())).casefold() for each in found)
            found = [each for each, whole in zip(found, texts, strict=True) if all(word in whole for word in words)]
        if self.sort:
            name = self.sort.removeprefix("-")
            found.sort(key=lambda each: _sort_key(fields(each), name), reverse=name != self.sort)
        return found[self.offset :][: self.limit], len(found)

    def respond(self, items: Iterable[Any]) -> Response:
        return page_response(*self.select(items))


def page_response(body: object, total: int) -> Response:
    response = json_response(body)
    response.headers[TOTAL] = str(total)
    return response


def _texts(values: Iterable[object]) -> Iterator[str]:
    for value in values:
        if isinstance(value, str):
            yield value
        elif isinstance(value, list | tuple):
            yield from _texts(value)
        elif isinstance(value, Mapping):
            yield from (f"{name}={each}" for name, each in value.items() if isinstance(each, str))


def _sort_key(fields: Mapping[str, Any], name: str) -> tuple[bool, Any]:
    if not isinstance(value := fields.get(name, ...), _SORTABLE):
        names = [each for each in fields if isinstance(fields[each], _SORTABLE)]
        raise InvalidInput(f"this list cannot be sorted by {name!r}", text.suggest(name, names))
    return value is None, value.casefold() if isinstance(value, str) else value


async def _unlimited(
    search: Annotated[str, Query(max_length=256, description="Words that must each be in some text field.")] = "",
    sort: Annotated[str, Query(max_length=64, description="A field's name, after a `-` for descending order.")] = "",
    offset: Annotated[int, Query(ge=0, description="How many matching items to skip.")] = 0,
) -> Listing:
    return Listing(search, sort, offset)


# For a route that has a `limit` of its own.
Unlimited = Annotated[Listing, Depends(_unlimited)]


async def _paged(
    listing: Unlimited, limit: Annotated[int | None, Query(ge=1, description="By default, there is none.")] = None
) -> Listing:
    listing.limit = limit
    return listing


Paged = Annotated[Listing, Depends(_paged)]
