"""Bodies for a sandbox's files."""

from fumehood.server.schemas.base import Body


class PathIn(Body):
    path: str


class MoveIn(PathIn):
    target: str
