"""Reads a Compose file, and substitutes its variables."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import yaml  # type: ignore[import-untyped, unused-ignore]
from dotenv import dotenv_values
from pydantic import BaseModel, ValidationError

from fumehood.integrations.compose.model import Document
from fumehood.integrations.compose.variables import Variables
from fumehood.model import validation
from fumehood.model.errors import InvalidInput, NotFound, Unsupported

METADATA_PREFIX = "SAMPLE_METADATA_"


class _Loader(yaml.SafeLoader):  # type: ignore[misc, unused-ignore]
    """Leaves scalars as they were written. PyYAML would turn `no` into False, and the version `1.10` into 1.1."""


for _kind in ("bool", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _Loader.construct_scalar)


@dataclass(frozen=True)
class ComposeFile:
    config: Document
    directory: Path  # Its relative paths start here.
    variables: Mapping[str, str]


def text_of(source: str | BaseModel) -> str:
    """`source` is a path, or Inspect's model of a file."""
    if isinstance(source, BaseModel):
        return str(yaml.safe_dump(source.model_dump(mode="json", by_alias=True, exclude_none=True), sort_keys=False))
    try:
        return Path(source).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise NotFound(f"the Compose file {source} cannot be read: {error}", "Check the task's sandbox.") from None


def read_variables(path: Path) -> dict[str, str]:
    return {name: value for name, value in dotenv_values(path, encoding="utf-8-sig").items() if value is not None}


def read(source: str | BaseModel, metadata: Mapping[str, object], warn: Callable[[str], None]) -> ComposeFile:
    directory = Path(source).resolve().parent if isinstance(source, str) else Path.cwd()
    of_sample = {METADATA_PREFIX + key.replace(" ", "_").upper(): str(value) for key, value in metadata.items()}
    return parse(text_of(source), directory, of_sample, warn)


def parse(text: str, directory: Path, overrides: Mapping[str, str], warn: Callable[[str], None]) -> ComposeFile:
    """`overrides` are variables, which win over the host's and those in `.env`."""
    variables = Variables({**read_variables(directory / ".env"), **os.environ, **overrides}, warn)
    try:
        parsed = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InvalidInput(f"the Compose file is not valid YAML: {error}", "Correct it.") from None
    if not isinstance(parsed, dict) or not isinstance(parsed.get("services"), dict):
        raise InvalidInput("the Compose file has no services", "List them under `services`.")
    parsed["services"] = {name: {} if each is None else each for name, each in parsed["services"].items()}
    try:
        config = Document.model_validate(variables.substitute(parsed))
    except ValidationError as error:
        found = (validation.first_problem([each]) for each in error.errors())
        problems = dict.fromkeys(f"{each.field or 'at the top'}: {each.reason}" for each in found)
        cause = f"the Compose file has what fumehood cannot use: {'; '.join(problems)}"
        raise Unsupported(cause, "Remove or correct that.") from None
    return ComposeFile(config, directory, variables.values)
