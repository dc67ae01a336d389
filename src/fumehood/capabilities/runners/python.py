"""Runs a Python capability, in the image's own Python. The host adds the call of `main`.

It can be saved in a snapshot as it waits for its standard input, which has the size of the call's variables, those
variables, and then the input.
"""

import os
import sys


def main(program: str, function: str, files: "dict[str, bytes]", input_file: str, small: int, stage: str) -> None:
    """`stage` is how far it gets before it waits: "loaded", or only "started". With none, there is no snapshot."""
    top = os.getcwd()
    os.unlink(__file__)
    for name, content in files.items():
        os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
        with open(name, "wb") as file:
            file.write(content)
        os.chmod(name, 0o755 if content.startswith((b"#!", b"\x7fELF")) else 0o644)
    orders, answers = os.fdopen(os.dup(0), "rb"), os.dup(1)
    _as_stdin(os.devnull)

    del sys.path[0]  # None of the capability's files stands in for what is imported here.
    if function or stage:
        import json
    if function:
        import importlib.util  # noqa: F401

        os.dup2(2, 1)
    sys.path[:0] = dict.fromkeys((os.path.dirname(os.path.join(top, program)), top))
    sys.argv[:] = [program]
    target = _load(program, function) if stage == "loaded" else None
    if stage:
        os.write(answers, b"ready")

    with orders:
        variables = orders.read(int(orders.readline())).split(b"\0")
        os.environb.update(each.partition(b"=")[::2] for each in variables)
        with open(input_file, "wb") as file:
            while True:
                if not file.write(orders.read(1 << 20)):
                    break
    _reseed()
    _as_stdin(input_file)
    if os.path.getsize(input_file) <= small:
        with open(input_file, "rb") as source:
            sys.argv.append(os.fsdecode(source.read()))
    if not function:
        os.close(answers)
        return _run_as_main(os.path.join(top, program))

    with open(input_file, encoding="utf-8") as reader:
        value = json.load(reader)
    value = (target or _load(program, function))(value)  # type: ignore[operator]
    if hasattr(value, "__await__"):
        value = __import__("asyncio").run(value)
    try:
        value = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        value = f"{function}() returned what JSON cannot hold: {error}"
    with open(answers, "w", encoding="utf-8", errors="backslashreplace") as writer:
        writer.write(value)
    return None


def _as_stdin(path: str) -> None:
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
    """Or every clone would draw the same numbers from these."""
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


def _tell(kind: "type[BaseException]", error: BaseException, trace: "object") -> None:
    """A traceback starts in the capability's own code."""
    frames = error.__traceback__
    while frames and (frames.tb_frame.f_globals is globals() or "<frozen" in frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    sys.__excepthook__(kind, error.with_traceback(frames), frames)


sys.excepthook = _tell
