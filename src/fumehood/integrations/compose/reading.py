"""Reads a Compose file into Inspect's model of one."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped, unused-ignore]
from dotenv import dotenv_values
from inspect_ai.util import ComposeConfig
from pydantic import ValidationError

from fumehood.integrations.compose.variables import Variables
from fumehood.model.errors import InvalidInput, NotFound, Unsupported

METADATA_PREFIX = "SAMPLE_METADATA_"

# Inspect's model lacks these keys, so they go through it as extensions.
_ALSO_KNOWN = {"build": ("args", "target"), "healthcheck": ("disable",)}


class _Loader(yaml.SafeLoader):  # type: ignore[misc, unused-ignore]
    """Leaves scalars as they were written. PyYAML would turn `no` into False, and the version `1.10` into 1.1."""


for _kind in ("bool", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _Loader.construct_scalar)


@dataclass(frozen=True)
class ComposeFile:
    config: ComposeConfig
    directory: Path  # Its relative paths start here.
    variables: Mapping[str, str]


def text_of(source: str | ComposeConfig) -> str:
    if isinstance(source, ComposeConfig):
        return str(yaml.safe_dump(source.model_dump(mode="json", by_alias=True, exclude_none=True), sort_keys=False))
    try:
        return Path(source).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise NotFound(f"the Compose file {source} cannot be read: {error}", "Check the task's sandbox.") from None


def read_variables(path: Path) -> dict[str, str]:
    return {name: value for name, value in dotenv_values(path, encoding="utf-8-sig").items() if value is not None}


def read(source: str | ComposeConfig, metadata: Mapping[str, object], warn: Callable[[str], None]) -> ComposeFile:
    directory = Path(source).resolve().parent if isinstance(source, str) else Path.cwd()
    of_sample = {METADATA_PREFIX + key.replace(" ", "_").upper(): str(value) for key, value in metadata.items()}
    variables = Variables(read_variables(directory / ".env") | dict(os.environ) | of_sample, warn)
    try:
        parsed = yaml.load(text_of(source), _Loader)
    except yaml.YAMLError as error:
        raise InvalidInput(f"the Compose file is not valid YAML: {error}", "Correct it.") from None
    if not isinstance(parsed, dict) or not isinstance(parsed.get("services"), dict):
        raise InvalidInput("the Compose file has no services", "List them under `services`.")
    try:
        config = ComposeConfig.model_validate(_for_inspect(variables.substitute(parsed)))
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, each['loc'])) or 'at the top'}: {each['msg']}" for each in error.errors())
        cause = f"the Compose file has what fumehood cannot use: {'; '.join(problems).replace('Value error, ', '')}"
        raise Unsupported(cause, "Remove or correct that.") from None
    return ComposeFile(config, directory, variables.values)


def _for_inspect(parsed: dict[str, Any]) -> dict[str, Any]:
    for service in (each for each in parsed["services"].values() if isinstance(each, dict)):
        service.pop("labels", None)  # Like the version and the project's name, they change nothing that runs.
        for section, keys in _ALSO_KNOWN.items():
            if isinstance(fields := service.get(section), dict):
                service[section] = {f"x-{key}" if key in keys else key: value for key, value in fields.items()}
    return {key: value for key, value in parsed.items() if key not in ("version", "name")}
