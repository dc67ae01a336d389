"""The request and the response. As in SandboxFusion, `"5"` is taken for 5, and unknown fields are ignored."""

from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from fumehood.model.result import Result
from fumehood.server.schemas import Seconds

MAX_FETCHED_FILES = 256


class RunCodeIn(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    code: str
    language: str
    stdin: str | None = None
    compile_timeout: Seconds = 10
    run_timeout: Seconds = 10
    memory_limit_MB: int = -1
    files: dict[str, str | None] = {}
    fetch_files: list[str] = Field(default=[], max_length=MAX_FETCHED_FILES)


@dataclass
class Step:
    """How the compiler or the program ended."""

    status: Literal["Finished", "TimeLimitExceeded"]
    execution_time: float
    return_code: int | None
    stdout: str
    stderr: str

    @classmethod
    def of(cls, result: Result) -> "Step":
        seconds = result.usage.wall_time
        if result.timed_out:
            return cls("TimeLimitExceeded", seconds, None, result.stdout, result.stderr)
        # As Python's `subprocess` reports a signal.
        code = -result.signal if result.signal else result.exit_code
        return cls("Finished", seconds, code, result.stdout, result.stderr)


@dataclass
class RunCodeOut:
    status: Literal["Success", "Failed", "SandboxError"]
    message: str = ""
    compile_result: Step | None = None
    run_result: Step | None = None
    executor_pod_name: None = None
    files: dict[str, bytes] = field(default_factory=dict)
