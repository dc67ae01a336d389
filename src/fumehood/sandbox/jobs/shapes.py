"""Which shape of sandbox a pool's job needs. A shape is an image and a size, which are fixed once a sandbox starts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fumehood.config import options as declarations
from fumehood.images.image import DEFAULT
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.judge.request import Needs
from fumehood.sandbox.lifecycle.factory import Factory

OPTIONS = ("image", "cpus", "memory_mib", "disk_mib", "max_processes")


class Shape(NamedTuple):
    """How a sandbox differs from the pool's own. An option that is None is the same."""

    image: str | Image | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    disk_mib: int | None = None
    max_processes: int | None = None
    keeps_snapshot: bool = True

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}


OWN = Shape()


def for_program(own: Factory[Any], program: Program, given: Mapping[str, Any]) -> Shape:
    """What the job sets comes first, then what the pool sets, and then the language's defaults."""
    wanted = declarations.checked({name: given.get(name) for name in OPTIONS})
    if program.is_compiled and program.image and not _has_chosen_image(own):
        wanted.setdefault("image", program.image)
    if program.memory_mib and not (own.has_snapshot or own.options.runs_docker or "memory_mib" in _settled(own)):
        wanted.setdefault("memory_mib", program.memory_mib)
    return _difference(own, wanted)


def for_needs(own: Factory[Any], needs: Needs) -> Shape:
    """The judge's sandbox keeps the pool's memory if that is enough."""
    has_own_image = needs.image and (needs.is_checker or not _has_chosen_image(own))
    if has_own_image and (own.has_snapshot or own.options.runs_docker):  # Their memory is not the pool's to keep.
        return Shape(needs.image, memory_mib=needs.memory_mib, keeps_snapshot=False)
    wanted: dict[str, Any] = {"image": needs.image} if has_own_image else {}
    if needs.memory_mib > own.options.memory_mib:
        if own.has_snapshot:
            cause = f"judging needs a sandbox of {needs.memory_mib} MiB, and the snapshot has {own.options.memory_mib}"
            raise InvalidInput(cause, "Take the snapshot of a larger sandbox, or lower the cases' memory_mib.")
        wanted["memory_mib"] = needs.memory_mib
    return _difference(own, wanted)


def _has_chosen_image(own: Factory[Any]) -> bool:
    return own.has_snapshot or "image" in own.options.explicit


def _settled(own: Factory[Any]) -> set[str]:
    """The limits that no default changes. To ask for one that cannot be enforced would be an error."""
    return {*own.options.explicit, *own.backend.unenforced}


def _difference(own: Factory[Any], wanted: Mapping[str, Any]) -> Shape:
    def is_same(name: str, value: object) -> bool:
        if name == "image":
            return value == (own.options.image or (None if own.has_snapshot else DEFAULT))
        return value == getattr(own.options, name) and name not in own.backend.unenforced

    return Shape(**{name: value for name, value in wanted.items() if not is_same(name, value)})
