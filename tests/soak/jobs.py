"""A caller. It takes a job on each line, and answers with how that ended. Only a `FumehoodError` is a fair failure."""

import json
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path

import fumehood

_ECHO = (Path(__file__).parent.parent / "echo.wat").read_text()


def _tell(**fields):
    print(json.dumps(fields), flush=True)


def _expect(result, token):
    assert result.check().stdout == token, result


def run(place, backend, token):
    code = _ECHO if backend == "wasm" else "print(input(), end='')"
    _expect(place.run(code, stdin=token, backend=backend, timeout=120), token)
    return 1


def routed(place, backend, token):
    network = fumehood.Network(allow=["example.com"], mode="routed")
    _expect(place.exec(["printf", token], backend=backend, network=network, timeout=120), token)
    return 1


def pool(place, backend, token):
    with place.Pool(2, backend=backend) as ready:
        for each in ready.map([f"print({token!r}, end='')"] * 3, timeout=120):
            if isinstance(each, fumehood.FumehoodError):
                raise each
            _expect(each, token)
    return 3


def fork(place, backend, token):
    with place.Sandbox(backend=backend) as sandbox:
        sandbox.files.write("token", token)
        if backend != "process":
            sandbox.pause()
            sandbox.resume()
        with sandbox.fork()[0] as copy:
            _expect(copy.exec(["cat", "token"]), token)
    return 2


def snapshot(place, backend, token):
    with place.Sandbox(backend=backend) as sandbox:
        sandbox.files.write("token", token)
        sandbox.snapshot(token)
        _tell(acknowledged=token)
    return 1


def reopen(place, backend, token):
    try:
        sandbox = place.Sandbox(snapshot=token, backend=backend)
    except fumehood.NotFound as error:
        raise AssertionError("an acknowledged snapshot is lost") from error
    with sandbox:
        _expect(sandbox.exec(["cat", "token"]), token)
    return 1


def _perform(act, backend, token, remote):
    with ExitStack() as stack:
        return globals()[act](stack.enter_context(fumehood.connect(**remote)) if remote else fumehood, backend, token)


if __name__ == "__main__":
    for line in sys.stdin:
        try:
            _tell(lifetimes=_perform(**json.loads(line)))
        except fumehood.ProtocolError:  # No fault garbles what a guest says.
            _tell(fault=traceback.format_exc())
        except fumehood.FumehoodError as error:
            _tell(error=type(error).__name__, cause=error.cause)
        except Exception:
            _tell(fault=traceback.format_exc())
