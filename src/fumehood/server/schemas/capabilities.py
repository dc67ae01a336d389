"""Bodies for capabilities."""

from typing import Annotated

from pydantic import BaseModel, Field

from fumehood.server.schemas.base import Body


class VerifyIn(Body):
    keys: list[Annotated[str, Field(max_length=1000)]] = Field(default=[], max_length=100)


class ReceiptKeyOut(BaseModel):
    key: str
