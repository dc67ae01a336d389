"""What the bodies of requests have in common, and small things that replies do."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Annotated, Any, Self, TypeVar

from fastapi import Query
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel
from starlette.responses import Response

from fumehood.model import text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.server.http.responses import reply

T = TypeVar("T")

SEE_THE_PAGE = "docs/e2b.md lists what differs from E2B."

Timeout = Annotated[int, Field(ge=0, le=10 * 365 * 86400)]
Metadata = Annotated[
    dict[Annotated[str, Field(max_length=256)], Annotated[str, Field(max_length=4096)]], Field(max_length=64)
]
Limit = Annotated[int, Query(ge=1, le=1000)]
Next = Annotated[str, Query(alias="nextToken")]


def unsupported(what: str) -> Unsupported:
    return Unsupported(f"{what} is not supported by this server", SEE_THE_PAGE)


class Body(BaseModel):
    """A field that it does not have is refused by name, unless that is empty."""

    model_config = ConfigDict(extra="allow", alias_generator=to_camel, validate_by_name=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if value is not None} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _refuse_the_rest(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if value not in ([], {}):
                raise unsupported(f"the option {text.printable(name[:80])}")
        return self

    @classmethod
    def parse(cls, given: object) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            place = text.printable(".".join(str(part)[:80] for part in first["loc"])) or "the message"
            raise InvalidInput(f"{place} is unsound: {first['msg']}", SEE_THE_PAGE) from None


def when(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def page(
    things: Iterable[T],
    position: Callable[[T], str],
    describe: Callable[[T], object],
    limit: int,
    after: str,
    *,
    backwards: bool = False,
) -> Response:
    left = (each for each in things if not after or (position(each) < after if backwards else position(each) > after))
    found = sorted(left, key=position, reverse=backwards)
    response = reply([describe(each) for each in found[:limit]])
    if len(found) > limit:
        response.headers["x-next-token"] = position(found[limit - 1])
    return response
