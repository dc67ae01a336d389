"""Bodies for the judge."""

from typing import Literal

from pydantic import BaseModel, Field

from fumehood.model.grading import CaseReport, Verdict
from fumehood.model.result import Isolation
from fumehood.server.schemas.base import Body, Seconds
from fumehood.server.schemas.images import RecipeIn
from fumehood.server.schemas.options import MountIn


class CaseIn(Body):
    stdin: str = ""
    expected: str | None = None
    name: str | None = Field(default=None, max_length=256)


class CheckerIn(Body):
    code: str
    language: str | None = None
    files: dict[str, str] = {}
    protocol: Literal["testlib", "kattis"] = "testlib"
    args: list[str] = []
    cpu_time: Seconds | None = None
    memory_mib: int | None = None


class JudgeIn(Body):
    """Give at most one of `compare`, `tolerance` and `checker`."""

    code: str = Field(examples=["print(sum(map(int, input().split())))"])
    cases: list[CaseIn] = Field(examples=[[{"stdin": "1 2", "expected": "3"}]])
    language: str | None = None
    files: dict[str, str] = {}
    compare: Literal["tokens", "lines", "exact"] | None = None
    tolerance: float | None = None
    checker: CheckerIn | None = None
    cpu_time: Seconds | None = None
    wall_time: Seconds | None = None
    compile_cpu_time: Seconds | None = None
    memory_mib: int | None = Field(default=None, description="Each case's limit. The sandbox is larger.")
    output_limit: int | None = None
    max_output_bytes: int | None = Field(default=None, description="How much of each case's output the report keeps.")
    stop_on_failure: bool | None = None
    backend: str | None = None
    isolation: Isolation | list[Isolation] | None = None
    image: str | RecipeIn | None = None
    cpus: int | None = None
    disk_mib: int | None = None
    max_processes: int | None = None
    env: dict[str, str] | None = None
    mounts: list[MountIn] | None = None


class ReportOut(BaseModel):
    ok: bool
    verdict: Verdict
    backend: str
    isolation: Isolation
    cases: list[CaseReport]
    compile_output: str
    times_comparable: bool
    unenforced: list[str]
