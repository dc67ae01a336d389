"""A stage: a base, the steps that change its files, and the configuration that results."""

import copy
import hashlib
import json
import posixpath
from dataclasses import dataclass, field, replace

from fumehood.images.configuration import Configuration
from fumehood.images.files.tree import Tree
from fumehood.images.image import StoredImage


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Run:
    """A step's `title` is for people, and its `key` covers all that decides what it does."""

    title: str
    argv: list[str]
    env: dict[str, str]
    user: str
    cwd: str

    @property
    def key(self) -> str:
        return digest("run", self.argv, self.env, self.user, self.cwd)


@dataclass(frozen=True)
class MakeDirectory:
    title: str
    path: str
    owner: str

    @property
    def key(self) -> str:
        return digest("directory", self.path, self.owner)


@dataclass(frozen=True)
class Copy:
    """`content` is the digest of what `patterns` select in a tree. With no `owner`, a stage's files keep theirs."""

    title: str
    source: "Tree | Stage"
    patterns: list[str]
    target: str
    content: str = ""
    owner: str | None = None
    mode: int | None = None
    unpacks: bool = False

    @property
    def key(self) -> str:
        content = self.source.key if isinstance(self.source, Stage) else self.content
        return digest("copy", content, self.patterns, self.target, self.owner, self.mode, self.unpacks)


Step = Run | MakeDirectory | Copy


@dataclass
class Stage:
    """With no `base` it starts from nothing."""

    base: StoredImage | None
    configuration: Configuration
    steps: list[Step] = field(default_factory=list)

    @classmethod
    def on(cls, base: StoredImage | None) -> "Stage":
        return cls(base, copy.deepcopy(base.configuration) if base else Configuration())

    def branch(self) -> "Stage":
        return replace(self, configuration=copy.deepcopy(self.configuration), steps=list(self.steps))

    @property
    def key(self) -> str:
        """Of its files."""
        return digest(self.base and self.base.disk_id, [step.key for step in self.steps], self.configuration.workdir)

    def absolute(self, path: str, default: str) -> str:
        """It still ends in a slash if it can only be a directory. `default` stands in for a working directory."""
        whole = posixpath.normpath("/" + posixpath.join(self.configuration.workdir or default, path).lstrip("/"))
        return whole.rstrip("/") + "/" if posixpath.basename(path) in ("", ".", "..") else whole

    def run(self, title: str, argv: list[str], default: str, env: dict[str, str], user: str | None = None) -> None:
        """The image's own variables win over `env`."""
        own = self.configuration
        self.steps.append(Run(title, argv, env | own.env, user or own.user or "0", own.workdir or default))

    def change_directory(self, title: str, path: str, default: str) -> None:
        self.configuration.workdir = posixpath.normpath(self.absolute(path, default))
        self.steps.append(MakeDirectory(title, self.configuration.workdir, self.configuration.user or "0"))
