"""The tools and the capabilities, as an MCP server that any transport can carry."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

from mcp import types
from mcp.server.lowlevel import Server
from pydantic import ValidationError

from fumehood import __version__
from fumehood.capabilities.values import Capability
from fumehood.integrations.mcp import tools
from fumehood.integrations.mcp.tools import TOOLS, Bench
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound, SandboxGone

_INSTRUCTIONS = (
    "These tools work in one disposable Linux sandbox, apart from the user's computer. "
    "It reaches only the hosts and the directories that the user chose, which may be none, and no tool changes that."
)
_MAX_NAME = 64


def server_for(bench: Bench, scrub: Callable[[str], str] = str) -> Server[Any]:
    async def list_tools(_context: object, _parameters: object) -> types.ListToolsResult:
        own = [_described(name, tool) for name, tool in TOOLS.items()]
        return types.ListToolsResult(tools=own + [_as_a_tool(*each) for each in (await _by_name(bench)).items()])

    async def call_tool(_context: object, call: types.CallToolRequestParams) -> types.CallToolResult:
        try:
            return await _use(bench, call.name, call.arguments or {})
        except SandboxGone as error:
            said = f"{error.cause}. Its files and variables are lost, and the next call gets a new sandbox."
        except FumehoodError as error:
            said = str(error)
        return tools.answer(tools.cut(scrub(said)), is_error=True)

    handlers: dict[str, Any] = {"on_list_tools": list_tools, "on_call_tool": call_tool}
    return Server("fumehood", version=__version__, instructions=_INSTRUCTIONS, **handlers)


async def _use(bench: Bench, name: str, arguments: dict[str, Any]) -> types.CallToolResult:
    if name in TOOLS:
        try:
            tool = TOOLS[name].model_validate(arguments)
        except ValidationError as error:
            first = error.errors()[0]
            hint = f"Its arguments are {', '.join(TOOLS[name].model_fields)}."
            raise InvalidInput(f"{'.'.join(map(str, first['loc']))}: {first['msg']}", hint) from None
        return await tool.use(bench)
    if not (capability := (await _by_name(bench)).get(name)):
        raise NotFound(f"there is no tool named {name!r:.80}", "List the tools again.")
    output = await bench.call(
        capability.reference, arguments if _takes_an_object(capability) else arguments.get("input")
    )
    said = json.dumps(output, ensure_ascii=False)
    result = tools.answer(tools.cut(said))
    if isinstance(output, dict) and len(said) <= tools.MAX_CHARACTERS:
        result.structured_content = output
    return result


def _described(name: str, tool: type[tools.Tool]) -> types.Tool:
    schema = tool.model_json_schema()
    description, hints = (
        " ".join(schema.pop("description").split()),
        types.ToolAnnotations(read_only_hint=tool.only_reads),
    )
    return types.Tool(name=name, description=description, input_schema=schema, annotations=hints)


async def _by_name(bench: Bench) -> dict[str, Capability]:
    """The latest version of each. Some clients take only short names, of letters, digits, `_` and `-`."""
    found = {}
    for capability in await bench.capabilities():
        whole = f"capability_{capability.owner}:{capability.id}" if capability.owner else f"capability_{capability.id}"
        if (name := re.sub(r"[^\w-]", "_", whole)[:_MAX_NAME]) != whole:
            name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(whole.encode()).hexdigest()[:8]}"
        found[name] = capability
    return found


def _takes_an_object(capability: Capability) -> bool:
    schema = capability.input_schema
    return schema is None or (isinstance(schema, dict) and schema.get("type") == "object")


def _as_a_tool(name: str, capability: Capability) -> types.Tool:
    """A tool's arguments are always an object, so any other input goes in one."""
    schema = capability.input_schema or {"type": "object"}
    if not _takes_an_object(capability):
        # With an id of its own, its references still start from its own top.
        inner = {"$id": "urn:fumehood:input", **schema} if isinstance(schema, dict) else {}
        schema = {"type": "object", "properties": {"input": inner}, "required": ["input"]}
    description = capability.description or capability.name
    return types.Tool(name=name, title=capability.name, description=description, input_schema=schema)
