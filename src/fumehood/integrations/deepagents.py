"""A sandbox backend for LangChain's deepagents: `create_deep_agent(backend=FumehoodSandbox())`."""

import errno
import os
from contextlib import ExitStack
from typing import Self, Unpack

from deepagents.backends.protocol import ExecuteResponse, FileDownloadResponse, FileUploadResponse
from deepagents.backends.sandbox import BaseSandbox

import fumehood
from fumehood.config.arguments import LiveArguments
from fumehood.integrations import user_files

__all__ = ["FumehoodSandbox"]

# Models write for bash. One pipe keeps the two streams in their order.
_SHELL = 'exec 2>&1; command -v bash >/dev/null && exec bash -c "$1"; exec sh -c "$1"'
_MAX_ARGUMENT = 100_000  # Linux takes 128 KiB, and an edit's command can be longer.
_FILE_ERRORS: dict[int | None, str] = {
    errno.ENOENT: "file_not_found",
    errno.EACCES: "permission_denied",
    errno.EPERM: "permission_denied",
    errno.EROFS: "permission_denied",
    errno.EISDIR: "is_directory",
    errno.ENOTDIR: "invalid_path",
    errno.EINVAL: "invalid_path",
}


def _checked(path: str) -> str:
    if not path.startswith("/") or "\0" in path:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), path)
    return path


def _file_error(error: OSError | fumehood.InvalidInput) -> str:
    return _FILE_ERRORS.get(error.errno, str(error)) if isinstance(error, OSError) else error.cause


class FumehoodSandbox(BaseSandbox):
    """Starts a sandbox with `options`, on the server in `FUMEHOOD_URL` if that is set, or uses the given `sandbox`.

    `timeout` is the seconds that a command gets unless the model asks for another limit.
    """

    def __init__(
        self, sandbox: fumehood.Sandbox | None = None, *, timeout: float | None = 600, **options: Unpack[LiveArguments]
    ) -> None:
        if sandbox is not None and (options or not isinstance(sandbox, fumehood.Sandbox)):
            raise fumehood.InvalidInput("the arguments are invalid", "Give a blocking fumehood.Sandbox, or options.")
        with ExitStack() as stack:
            if sandbox is None:
                start = stack.enter_context(fumehood.connect()).Sandbox if os.environ.get("FUMEHOOD_URL") else None
                sandbox = stack.enter_context((start or fumehood.Sandbox)(**options))
            self._owned = stack.pop_all()
        self.sandbox, self._timeout = sandbox, timeout

    def close(self) -> None:
        """Destroy the sandbox, unless it was given."""
        self._owned.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def id(self) -> str:
        return self.sandbox.id

    def execute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        limit = self._timeout if timeout is None else timeout or None
        is_long = len(command.encode(errors="replace")) > _MAX_ARGUMENT
        script, stdin = ('eval "$(cat)"', command) if is_long else (command, "")
        result = self.sandbox.exec(["/bin/sh", "-c", _SHELL, "sh", script], stdin=stdin, timeout=limit)
        output, exit_code = result.stdout + result.stderr, result.exit_code
        if result.timed_out:
            output, exit_code = f"{output}\nThe command was killed after {limit} s.", 124  # As timeout(1) exits.
        elif result.out_of_memory and exit_code:
            output += "\nThe command ran out of memory."
        return ExecuteResponse(output=output, exit_code=exit_code, truncated=result.truncated)

    def upload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        return [self._upload(path, content) for path, content in files]

    def download_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        return [self._download(path) for path in paths]

    def _upload(self, path: str, content: bytes) -> FileUploadResponse:
        try:
            user_files.write(self.sandbox, _checked(path), content)
        except (OSError, fumehood.InvalidInput) as error:
            return FileUploadResponse(path=path, error=_file_error(error))
        return FileUploadResponse(path=path)

    def _download(self, path: str) -> FileDownloadResponse:
        try:
            return FileDownloadResponse(path=path, content=user_files.read(self.sandbox, _checked(path)))
        except (OSError, fumehood.InvalidInput) as error:
            return FileDownloadResponse(path=path, error=_file_error(error))
