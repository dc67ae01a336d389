"""Run a Python capability with the image's Python. The host appends the call to `main`.

A snapshot can be taken while this waits on standard input, which carries the size of the call's environment, the
environment, and then the input.
"""

import os
import sys


def main(program: str, function: str, files: "dict[str, bytes]", input_file: str, max_arg: int, stage: str) -> None:
    """Run the capability. `stage` is when a snapshot is taken: "loaded", "started", or "" for no snapshot."""
    workdir = os.getcwd()
    os.unlink(__file__)
    for name, content in files.items():
        os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
        with open(name, "wb") as file:
            file.write(content)
        os.chmod(name, 0o755 if content.startswith((b"#!", b"\x7fELF")) else 0o644)
    host_input, host_output = os.fdopen(os.dup(0), "rb"), os.dup(1)
    _redirect_stdin(os.devnull)

    del sys.path[0]  # The capability's files must not shadow the modules imported here.
    if function or stage:
        import json
    if function:
        import importlib.util  # noqa: F401

        os.dup2(2, 1)
    sys.path[:0] = dict.fromkeys((os.path.dirname(os.path.join(workdir, program)), workdir))
    sys.argv[:] = [program]
    target = _load(program, function) if stage == "loaded" else None
    if stage:
        os.write(host_output, b"ready")

    with host_input:
        variables = host_input.read(int(host_input.readline())).split(b"\0")
        os.environb.update(each.partition(b"=")[::2] for each in variables)
        with open(input_file, "wb") as file:
            file.writelines(iter(lambda: host_input.read(1 << 20), b""))
    _reseed()
    _redirect_stdin(input_file)
    if os.path.getsize(input_file) <= max_arg:
        with open(input_file, "rb") as source:
            sys.argv.append(os.fsdecode(source.read()))
    if not function:
        os.close(host_output)
        return _run_as_main(os.path.join(workdir, program))

    with open(input_file, encoding="utf-8") as reader:
        value = json.load(reader)
    value = (target or _load(program, function))(value)  # type: ignore[operator]
    if hasattr(value, "__await__"):
        value = __import__("asyncio").run(value)
    try:
        value = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_reject)
    except (TypeError, ValueError, RecursionError) as error:
        value = f"{function}() returned what JSON cannot hold: {error}"  # `checker.py` recognizes this.
    with open(host_output, "w", encoding="utf-8", errors="backslashreplace") as writer:
        writer.write(value)
    return None


def _reject(value: object) -> None:
    name = type(value).__name__
    raise TypeError(f"{'an' if name[0].lower() in 'aeio' else 'a'} {name} is not JSON")


def _redirect_stdin(path: str) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.dup2(fd, 0)
    os.close(fd)


def _load(program: str, function: str) -> object:
    util, machinery = sys.modules["importlib.util"], __import__("importlib.machinery").machinery
    path = os.path.abspath(program)
    name = os.path.splitext(program)[0].replace("/__init__", "").replace("/", ".")
    name = "capability" if name in sys.modules else name
    if "/" in program and os.path.exists(os.path.join(program.split("/")[0], "__init__.py")):
        module = sys.modules["importlib"].import_module(name)
    else:
        spec = util.spec_from_file_location(name, path, loader=machinery.SourceFileLoader(name, path))
        module = sys.modules[name] = util.module_from_spec(spec)
        spec.loader.exec_module(module)
    if not callable(getattr(module, function, None)):
        sys.exit(f"{program} has no function named {function}, which entry_point names")
    return getattr(module, function)


def _reseed() -> None:
    """Reseed the random number generators, or every clone of a snapshot would draw the same numbers."""
    for name in ("random", "numpy.random"):
        if hasattr(sys.modules.get(name), "seed"):
            sys.modules[name].seed()
    if "_ssl" in sys.modules:
        sys.modules["_ssl"].RAND_add(os.urandom(48), 48.0)


def _run_as_main(path: str) -> None:
    with open(path, "rb") as file:
        code = compile(file.read(), path, "exec")
    module = type(sys)("__main__")
    module.__file__ = path
    sys.modules["__runner__"], sys.modules["__main__"] = sys.modules["__main__"], module
    exec(code, vars(module))


def _excepthook(kind: "type[BaseException]", error: BaseException, trace: "object") -> None:
    """Print a traceback that starts in the capability's own code."""
    frames = error.__traceback__
    while frames and (frames.tb_frame.f_globals is globals() or "<frozen" in frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    sys.__excepthook__(kind, error.with_traceback(frames), frames)


sys.excepthook = _excepthook
