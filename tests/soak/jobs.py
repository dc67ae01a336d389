"""Reads a job from each line, and prints how it ended. Any failure other than a `FumehoodError` is a bug."""

import json
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path

import fumehood

_ECHO = (Path(__file__).parent.parent / "echo.wat").read_text()


def _report(**fields):
    print(json.dumps(fields), flush=True)


def _expect(result, token):
    assert result.check().stdout == token, result


def run(api, backend, token):
    code = _ECHO if backend == "wasm" else "print(input(), end='')"
    _expect(api.run(code, stdin=token, backend=backend, timeout=120), token)
    return 1


def routed(api, backend, token):
    network = fumehood.Network(allow=["example.com"], mode="routed")
    _expect(api.exec(["printf", token], backend=backend, network=network, timeout=120), token)
    return 1


def pool(api, backend, token):
    with api.Pool(2, backend=backend) as ready:
        for each in ready.map([f"print({token!r}, end='')"] * 3, timeout=120):
            if isinstance(each, fumehood.FumehoodError):
                raise each
            _expect(each, token)
    return 3


def fork(api, backend, token):
    with api.Sandbox(backend=backend) as sandbox:
        sandbox.files.write("token", token)
        if backend != "process":
            sandbox.pause()
            sandbox.resume()
        with sandbox.fork()[0] as copy:
            _expect(copy.exec(["cat", "token"]), token)
    return 2


def snapshot(api, backend, token):
    with api.Sandbox(backend=backend) as sandbox:
        sandbox.files.write("token", token)
        sandbox.snapshot(token)
        _report(acknowledged=token)
    return 1


def reopen(api, backend, token):
    try:
        sandbox = api.Sandbox(snapshot=token, backend=backend)
    except fumehood.NotFound as error:
        raise AssertionError("an acknowledged snapshot is lost") from error
    with sandbox:
        _expect(sandbox.exec(["cat", "token"]), token)
    return 1


def _perform(action, backend, token, remote):
    with ExitStack() as stack:
        return globals()[action](
            stack.enter_context(fumehood.connect(**remote)) if remote else fumehood, backend, token
        )


if __name__ == "__main__":
    for line in sys.stdin:
        try:
            _report(lifetimes=_perform(**json.loads(line)))
        except fumehood.ProtocolError:  # No fault corrupts what a guest sends.
            _report(fault=traceback.format_exc())
        except fumehood.FumehoodError as error:
            _report(error=type(error).__name__, cause=error.cause)
        except Exception:
            _report(fault=traceback.format_exc())
