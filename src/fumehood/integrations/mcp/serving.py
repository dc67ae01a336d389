"""An MCP server, for any transport, that offers the sandbox tools and each capability as a tool."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

from mcp import types
from mcp.server.lowlevel import Server
from pydantic import ValidationError

from fumehood.capabilities.values import Capability
from fumehood.integrations.mcp import tools
from fumehood.integrations.mcp.tools import TOOLS, ToolContext
from fumehood.model import validation
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound, SandboxGone
from fumehood.model.version import __version__

_INSTRUCTIONS = (
    "These tools work in one disposable Linux sandbox, apart from the user's computer. "
    "It reaches only the hosts and the directories that the user chose, which may be none, and no tool changes that."
)
_MAX_NAME = 64


def server_for(context: ToolContext, redact: Callable[[str], str] = str) -> Server[Any]:
    async def list_tools(_context: object, _parameters: object) -> types.ListToolsResult:
        built_in = [_describe_tool(name, tool) for name, tool in TOOLS.items()]
        return types.ListToolsResult(
            tools=built_in + [_capability_tool(*each) for each in (await _by_name(context)).items()]
        )

    async def call_tool(_context: object, call: types.CallToolRequestParams) -> types.CallToolResult:
        try:
            return await _call(context, call.name, call.arguments or {})
        except SandboxGone as error:
            message = f"{error.cause}. Its files and variables are lost, and the next call gets a new sandbox."
        except FumehoodError as error:
            message = str(error)
        return tools.text_result(tools.truncate(redact(message)), is_error=True)

    handlers: dict[str, Any] = {"on_list_tools": list_tools, "on_call_tool": call_tool}
    return Server("fumehood", version=__version__, instructions=_INSTRUCTIONS, **handlers)


async def _call(context: ToolContext, name: str, arguments: dict[str, Any]) -> types.CallToolResult:
    if name in TOOLS:
        try:
            tool = TOOLS[name].model_validate(arguments)
        except ValidationError as error:
            problem = validation.first_problem(error.errors())
            hint = problem.hint or f"Its arguments are {', '.join(TOOLS[name].model_fields)}."
            raise InvalidInput(problem.cause("the input"), hint) from None
        return await tool.run(context)
    if not (capability := (await _by_name(context)).get(name)):
        raise NotFound(f"there is no tool named {name!r:.80}", "List the tools again.")
    output = await context.call(
        capability.reference, arguments if _takes_an_object(capability) else arguments.get("input")
    )
    message = json.dumps(output, ensure_ascii=False)
    result = tools.text_result(tools.truncate(message))
    if isinstance(output, dict) and len(message) <= tools.MAX_CHARACTERS:
        result.structured_content = output
    return result


def _describe_tool(name: str, tool: type[tools.Tool]) -> types.Tool:
    schema = tool.model_json_schema()
    description = " ".join(schema.pop("description").split())
    hints = types.ToolAnnotations(read_only_hint=tool.only_reads)
    return types.Tool(name=name, description=description, input_schema=schema, annotations=hints)


async def _by_name(context: ToolContext) -> dict[str, Capability]:
    """Return the latest version of each capability by tool name. Some clients allow only short, plain names."""
    found = {}
    for capability in await context.capabilities():
        full = f"capability_{capability.owner}:{capability.id}" if capability.owner else f"capability_{capability.id}"
        if (name := re.sub(r"[^\w-]", "_", full)[:_MAX_NAME]) != full:
            name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(full.encode()).hexdigest()[:8]}"
        found[name] = capability
    return found


def _takes_an_object(capability: Capability) -> bool:
    schema = capability.input_schema
    return schema is None or (isinstance(schema, dict) and schema.get("type") == "object")


def _capability_tool(name: str, capability: Capability) -> types.Tool:
    """Describe a capability as a tool. Tool arguments are always an object, so other input is wrapped in one."""
    schema = capability.input_schema or {"type": "object"}
    if not _takes_an_object(capability):
        # Its own `$id` keeps the nested schema's references relative to its own root.
        inner = {"$id": "urn:fumehood:input", **schema} if isinstance(schema, dict) else {}
        schema = {"type": "object", "properties": {"input": inner}, "required": ["input"]}
    description = capability.description or capability.name
    return types.Tool(name=name, title=capability.name, description=description, input_schema=schema)
