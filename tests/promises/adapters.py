"""The public classes of `fumehood.integrations`. They are read from source, since their frameworks may be missing."""

import ast
import importlib
from pathlib import Path

from fumehood import integrations

_ROOT = Path(integrations.__file__).parent


def _parse(module):
    path = _ROOT.joinpath(*module.split(".")[2:])
    return ast.parse((path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text())


def _origin(tree, name):
    """Return the module from which `name` is imported."""
    imports = (each for each in tree.body if isinstance(each, ast.ImportFrom))
    return next(each.module for each in imports if any(alias.name == name for alias in each.names))


def _find_class(tree, name):
    """Return a class, and the tree of the module that defines it."""
    for each in tree.body:
        if isinstance(each, ast.ClassDef) and each.name == name:
            return each, tree
    return _find_class(_parse(_origin(tree, name)), name)


def _keywords(tree, hint):
    if isinstance(hint, ast.Subscript) and ast.unparse(hint.value) == "Unpack":
        return getattr(importlib.import_module(_origin(tree, hint.slice.id)), hint.slice.id).__annotations__
    return ["**"]


def _parameters(tree, function):
    """The words are those of `surface._parameters`."""
    given = function.args
    found = {"async"} if isinstance(function, ast.AsyncFunctionDef) else set()
    positional = [each.arg for each in (*given.posonlyargs, *given.args) if each.arg not in ("self", "cls")]
    required = len(positional) - len(given.defaults)
    found |= {f"{position}:{name}{'?' * (position >= required)}" for position, name in enumerate(positional)}
    found |= {each.arg + "?" * bool(default) for each, default in zip(given.kwonlyargs, given.kw_defaults, strict=True)}
    found |= {"*"} if given.vararg else set()
    return found | ({f"{name}?" for name in _keywords(tree, given.kwarg.annotation)} if given.kwarg else set())


def _class(path, kind, tree, protocols):
    methods = [each for each in kind.body if isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef)]
    fields = [each for each in kind.body if isinstance(each, ast.AnnAssign)]
    assigned = (each for each in ast.walk(kind) if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store))
    members = {each.name for each in methods} | {each.target.id for each in fields}
    members |= {each.attr for each in assigned if ast.unparse(each.value) == "self"}
    yield path, {each for each in members if not each.startswith("_") or each in protocols}
    if fields:  # A pydantic model takes its fields as keywords.
        yield f"{path}()", {each.target.id + "?" * bool(each.value) for each in fields}
    for each in methods:
        if each.name == "__init__":
            yield f"{path}()", _parameters(tree, each)
        elif not each.name.startswith("_") and "property" not in map(ast.unparse, each.decorator_list):
            yield f"{path}.{each.name}()", _parameters(tree, each)


def surface(protocols):
    """Yield what each adapter exports in its `__all__`. `protocols` are the special methods that count as public."""
    for path in (*_ROOT.glob("[!_]*.py"), *(each.parent for each in _ROOT.glob("*/__init__.py"))):
        tree = _parse(module := f"{integrations.__name__}.{path.stem}")
        for each in tree.body:
            if isinstance(each, ast.Assign) and ast.unparse(each.targets[0]) == "__all__":
                yield module, set(names := ast.literal_eval(each.value))
                for name in names:
                    yield from _class(f"{module}.{name}", *_find_class(tree, name), protocols)
