"""The base class of request bodies, and the types of their common fields."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from fumehood.model import validation

Name = Annotated[str, Field(pattern=validation.NAME)]
Label = Annotated[str, Field(pattern=validation.LABEL)]
Seconds = Annotated[float, Field(gt=0, le=10 * 365 * 86400)]
Base64 = Annotated[str, Field(json_schema_extra={"contentEncoding": "base64"})]
Pattern = Annotated[str, Field(max_length=256)]
Count = Annotated[int, Field(ge=0, le=1 << 62)]
Size = Annotated[list[Annotated[int, Field(ge=1, le=65535)]], Field(min_length=2, max_length=2)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def given(self, model: "type[Body] | None" = None) -> dict[str, Any]:
        """Return the fields of `model` that the client sent with a value other than null."""
        names = self.model_fields_set & (model or type(self)).model_fields.keys()
        return {name: value for name in names if (value := getattr(self, name)) is not None}
