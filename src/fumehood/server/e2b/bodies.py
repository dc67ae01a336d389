"""The base class of E2B's request bodies, and helpers for responses."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Annotated, Any, Self, TypeVar

from fastapi import Query
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel
from starlette.responses import Response

from fumehood.model import text, validation
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.server.http.responses import json_response

T = TypeVar("T")

SEE_THE_DOCS = "docs/guides/e2b.md lists what differs from E2B."
ENVD_VERSION = "0.6.4"  # The SDKs use this to decide which features to ask for.

Timeout = Annotated[int, Field(ge=0, le=10 * 365 * 86400)]
Metadata = Annotated[
    dict[Annotated[str, Field(max_length=256)], Annotated[str, Field(max_length=4096)]], Field(max_length=64)
]
Limit = Annotated[int, Query(ge=1, le=1000)]
Next = Annotated[str, Query(alias="nextToken")]


def unsupported(feature: str) -> Unsupported:
    return Unsupported(f"{feature} is not supported by this server", SEE_THE_DOCS)


class Body(BaseModel):
    """A request body. An unknown field is refused by name, unless its value is empty."""

    model_config = ConfigDict(extra="allow", alias_generator=to_camel, validate_by_name=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if value is not None} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _refuse_unknown(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if value not in ([], {}):
                raise unsupported(f"the option {text.printable(name[:80])}")
        return self

    @classmethod
    def parse(cls, given: object) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            problem = validation.first_problem(error.errors())
            raise InvalidInput(problem.cause("the message"), problem.hint or SEE_THE_DOCS) from None


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def page(
    items: Iterable[T],
    cursor: Callable[[T], str],
    describe: Callable[[T], object],
    limit: int,
    after: str,
    *,
    backwards: bool = False,
) -> Response:
    """Return one page of `items`, with the cursor of the next page in a header."""
    rest = (each for each in items if not after or (cursor(each) < after if backwards else cursor(each) > after))
    found = sorted(rest, key=cursor, reverse=backwards)
    response = json_response([describe(each) for each in found[:limit]])
    if len(found) > limit:
        response.headers["x-next-token"] = cursor(found[limit - 1])
    return response
