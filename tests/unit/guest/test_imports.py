"""What the guest agent may import."""

import ast
import sys

from tests.support import CHECKOUT


def test_the_agent_imports_only_the_standard_library_and_the_wire():
    sources = [path for part in ("guest", "wire") for path in (CHECKOUT / "src/fumehood" / part).glob("*.py")]
    imported = set()
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported |= {node.module} if isinstance(node, ast.ImportFrom) else {alias.name for alias in node.names}
    others = {name for name in imported if not name.startswith(("fumehood.guest", "fumehood.wire"))}
    assert "os" in others
    assert {name.split(".")[0] for name in others} <= sys.stdlib_module_names - {"asyncio"}
