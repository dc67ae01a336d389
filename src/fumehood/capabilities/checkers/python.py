"""Check a Python capability with the image's Python, without running it. See `source_check.py`."""

import ast
import os
import symtable
import sys

# With any of these, a module can define a name that its source does not show.
_DYNAMIC = {"globals", "locals", "vars", "exec", "eval", "setattr", "__getattr__", "__dict__", "modules", "*"}


def _refuse(reason: str) -> None:
    sys.stderr.buffer.write(reason.encode("utf-8", "replace"))
    sys.exit(65)


def _parse(path: str) -> ast.Module:
    with open(path, "rb") as file:
        source = file.read()
    try:
        compile(source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line, message = getattr(error, "lineno", None), getattr(error, "msg", error)
        _refuse(f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {message}")
    return ast.parse(source, path)


def _imported_files(path: str, tree: ast.Module, roots: "list[str]") -> "list[str]":
    """Return the capability's own files that a module always imports."""
    stems = []
    for node in tree.body:
        if isinstance(node, ast.Import):
            stems += [os.path.join(root, *each.name.split(".")) for root in roots for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            for root in [os.path.join(path, *[".."] * node.level)] if node.level else roots:
                module = os.path.join(root, *(node.module or "").split("."))
                stems += [module, *(os.path.join(module, each.name) for each in node.names)]
    files = [os.path.normpath(stem) + ending for stem in stems for ending in (".py", "/__init__.py")]
    return [os.path.normpath(each) for each in files if os.path.isfile(each)]


def _global_names(table: symtable.SymbolTable, is_module: bool = True) -> "set[str]":
    bound = [each for each in table.get_symbols() if each.is_assigned() or each.is_imported()]
    names = {each.get_name() for each in bound if is_module or each.is_declared_global()}
    return names.union(*(_global_names(child, False) for child in table.get_children()))


def _check_function(program: str, tree: ast.Module, function: str) -> None:
    words = (getattr(node, field, None) for node in ast.walk(tree) for field in ("id", "name", "attr"))
    if any(isinstance(word, str) and word in _DYNAMIC for word in words):
        return
    with open(program, "rb") as file:
        source = __import__("importlib.util").util.decode_source(file.read())
    if function not in _global_names(symtable.symtable(source, program, "exec")):
        defined = [node.name for node in tree.body if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef))]
        others = f". It defines {', '.join(defined[:10])}" if defined else ""
        _refuse(f"{program} has no function named {function}, which entry_point names{others}")


def main(program: str, function: str) -> None:
    __import__("warnings").simplefilter("ignore")
    trees: dict[str, ast.Module] = {}
    pending = [program]
    while pending:
        path = pending.pop()
        if path not in trees:
            trees[path] = _parse(path)
            pending += _imported_files(path, trees[path], [os.path.dirname(program) or ".", "."])
    if function:
        _check_function(program, trees[program], function)


if __name__ == "__main__":
    main(os.path.normpath(sys.argv[1]), sys.argv[2])
