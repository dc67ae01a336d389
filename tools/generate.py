"""Writes what cannot be derived at run time from the declarations in `fumehood.config`.

That is the keyword types, which type checkers must see as source, and the manual's tables. With `--check`, it writes
nothing, and fails if a file is out of date.
"""

import dataclasses
import re
import sys
from pathlib import Path

from fumehood.config import HostConfig, SandboxOptions, ServerConfig, fields, options

CHECKOUT = Path(__file__).resolve().parent.parent
TABLES = {"options": SandboxOptions, "host": HostConfig, "server": ServerConfig}
_TAKEN_BY = {"live": "`Sandbox` and `Pool` only.", "call": "A single command can override it."}


def keywords(*scopes):
    types = {each.name: each.type for each in dataclasses.fields(SandboxOptions)}
    lines = []
    for name in options.names(*scopes):
        kind = types[name].__name__ if type(types[name]) is type else str(types[name])
        kind = options.OPTIONS[name].accepts or re.sub(r"\b(\w+\.)+", "", kind).replace("'", '"')
        lines.append(f"    {name}: {kind.removesuffix(' | None')} | None")
    return "\n".join(lines)


def table(kind):
    rows = ["| Name | Flag | Default | Meaning |", "|---|---|---|---|"]
    for name, each in fields.declared(kind).items():
        flag = ", ".join(f"`{each}`" for each in fields.flag_names(kind, name))
        notes = [each.doc, _TAKEN_BY.get(each.scope), None if each.in_config else "It is not a setting."]
        rows.append(f"| `{name}` | {flag} | {fields.default_text(kind, name)} | {' '.join(filter(None, notes))} |")
    return "\n".join(rows)


def generated():
    """Yield each file that has generated parts, with the content that it should have."""
    source = CHECKOUT / "src/fumehood/config/arguments.py"
    pattern = r"(?s)(    # generated: ([a-z ]+)\n).*?(    # end generated)"
    yield source, re.sub(pattern, lambda m: f"{m[1]}{keywords(*m[2].split())}\n{m[3]}", source.read_text())
    pattern = r"(?s)(<!-- generated: (\w+) -->\n).*?(<!-- end generated -->)"
    for page in sorted(CHECKOUT.glob("docs/**/*.md")):
        yield page, re.sub(pattern, lambda m: f"{m[1]}\n{table(TABLES[m[2]])}\n\n{m[3]}", page.read_text())


if __name__ == "__main__":
    stale = {path: content for path, content in generated() if content != path.read_text()}
    if stale and "--check" in sys.argv:
        sys.exit(f"Out of date: {', '.join(path.name for path in stale)}. Run `make generate`.")
    for path, content in stale.items():
        path.write_text(content)
