"""One item of `Pool.map`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from fumehood.model.image_spec import Image
from fumehood.model.languages import Language
from fumehood.model.values import InputFiles, Source, Stdin


@dataclass(frozen=True)
class Job:
    """A program for `Pool.map`, with its own input, files and limits. Those that are None come from the call.

    `env` and `files` add to the call's. A job that sets `image`, `cpus`, `memory_mib`, `disk_mib` or `max_processes`
    gets a sandbox of that shape.
    """

    source: Source
    _: KW_ONLY
    language: str | Language | None = None
    args: Sequence[str] | None = None
    stdin: Stdin | None = None
    files: InputFiles | None = None
    collect: str | Sequence[str] | None = None
    cwd: str | None = None
    env: Mapping[str, str] | None = None
    user: str | int | None = None
    timeout: float | None = None
    max_output_bytes: int | None = None
    max_collect_bytes: int | None = None
    max_collect_files: int | None = None
    image: str | Image | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    disk_mib: int | None = None
    max_processes: int | None = None
