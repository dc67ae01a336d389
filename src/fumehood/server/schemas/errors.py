"""The body of an error."""

from typing import Literal

from pydantic import BaseModel, Field


class Fault(BaseModel):
    type: str = Field(description="The name of the library's exception.")
    cause: str
    hint: str
    retry_after: float | None = None


class ErrorOut(BaseModel):
    """An error. If the program had already run, the fields of its result are included too."""

    ok: Literal[False]
    error: Fault
