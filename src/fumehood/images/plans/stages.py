"""Build stages and their steps. A step's `title` is for display, and its `key` hashes all that affects its result."""

import copy
import hashlib
import json
import posixpath
from dataclasses import KW_ONLY, dataclass, field, replace

from fumehood.images.configuration import Configuration
from fumehood.images.files.tree import Tree
from fumehood.images.image import StoredImage
from fumehood.model.caching import cached_property


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Mount:
    """A mount of one command. It has the files at `path` in `source`, and `content` hashes those of a tree.

    `origin` is the name in `from=`. A secret that is only a `variable` has no `target`.
    """

    kind: str
    target: str
    _: KW_ONLY
    read_only: bool
    id: str
    origin: str
    path: str
    owner: tuple[int, int]
    mode: int
    size: int
    variable: str | None
    is_required: bool
    source: "Tree | Stage | None" = None
    content: str = ""

    @property
    def key(self) -> str:
        """This covers neither a secret's value nor what a cache holds."""
        content = self.source.key if isinstance(self.source, Stage) else self.content
        options = self.read_only, self.id, self.path, self.owner, self.mode, self.size, self.variable, self.is_required
        return digest(self.kind, self.target, content, options)


@dataclass(frozen=True)
class Run:
    title: str
    argv: list[str]
    env: dict[str, str]
    user: str
    cwd: str
    mounts: tuple[Mount, ...] = ()

    @cached_property
    def key(self) -> str:
        return digest("run", self.argv, self.env, self.user, self.cwd, *(each.key for each in self.mounts))


@dataclass(frozen=True)
class MakeDirectory:
    title: str
    path: str
    owner: str

    @cached_property
    def key(self) -> str:
        return digest("directory", self.path, self.owner)


@dataclass(frozen=True)
class Copy:
    """A copy step. `content` hashes what `patterns` select in a tree. With no `owner`, a stage's files keep theirs."""

    title: str
    source: "Tree | Stage"
    patterns: list[str]
    target: str
    content: str = ""
    owner: str | None = None
    mode: int | None = None
    unpacks: bool = False

    @cached_property
    def key(self) -> str:
        content = self.source.key if isinstance(self.source, Stage) else self.content
        return digest("copy", content, self.patterns, self.target, self.owner, self.mode, self.unpacks)


Step = Run | MakeDirectory | Copy


def stages_read_by(step: Step) -> list["Stage"]:
    readers = step.mounts if isinstance(step, Run) else [step] if isinstance(step, Copy) else []
    return [each.source for each in readers if isinstance(each.source, Stage)]


@dataclass
class Stage:
    """A base image (None for `scratch`), the steps that change its files, and the resulting configuration."""

    base: StoredImage | None
    configuration: Configuration
    steps: list[Step] = field(default_factory=list, repr=False)  # They can lead to one stage by very many paths.

    @classmethod
    def on(cls, base: StoredImage | None) -> "Stage":
        return cls(base, copy.deepcopy(base.configuration) if base else Configuration())

    def branch(self) -> "Stage":
        return replace(self, configuration=copy.deepcopy(self.configuration), steps=list(self.steps))

    @property
    def key(self) -> str:
        """The cache key of the stage's files."""
        return digest(self.base and self.base.disk_id, [step.key for step in self.steps], self.configuration.workdir)

    def absolute(self, path: str, default_cwd: str) -> str:
        """Resolve `path` against the working directory. The result ends in a slash if it must be a directory."""
        joined = posixpath.join(self.configuration.workdir or default_cwd, path)
        normalized = posixpath.normpath("/" + joined.lstrip("/"))
        return normalized.rstrip("/") + "/" if posixpath.basename(path) in ("", ".", "..") else normalized

    def run(
        self,
        title: str,
        argv: list[str],
        default_cwd: str,
        env: dict[str, str],
        user: str | None = None,
        *,
        mounts: tuple[Mount, ...] = (),
    ) -> None:
        """Add a step that runs a command. The image's variables override `env`."""
        config = self.configuration
        user, cwd = user or config.user or "0", config.workdir or default_cwd
        self.steps.append(Run(title, argv, env | config.env, user, cwd, mounts))

    def change_directory(self, title: str, path: str, default_cwd: str) -> None:
        self.configuration.workdir = posixpath.normpath(self.absolute(path, default_cwd))
        self.steps.append(MakeDirectory(title, self.configuration.workdir, self.configuration.user or "0"))
