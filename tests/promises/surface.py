"""The public surface, as a line for each owner with what it has. As a script, this lists what is new."""

import argparse
import dis
import importlib
import inspect
import typing
from collections import defaultdict
from pathlib import Path

import fumehood
from fumehood.cli import parser
from fumehood.config.loading import SETTINGS
from fumehood.integrations.mcp.tools import TOOLS
from fumehood.server import app
from fumehood.server.docker import routes as docker
from fumehood.server.e2b import routes as e2b
from fumehood.server.routes.table import ROUTES
from fumehood.server.sandbox_fusion import routes as sandbox_fusion
from tests.promises import adapters

LISTING = Path(__file__).with_name("surface.txt")
_MODULES = ("fumehood", "fumehood.aio", "fumehood.cluster", "fumehood.plugins", "fumehood.testing")
_MADE_BY_FUMEHOOD = {"0:controller", "0:server", "0:provider", "0:host_port"}
_PROTOCOLS = {f"__{name}__" for name in ("aenter", "aiter", "await", "bool", "call", "enter", "iter", "len")}


def _keywords(function, parameter):
    """Return the keywords of `**options: Unpack[...]`."""
    hint = parameter.annotation
    hint = eval(hint, vars(inspect.getmodule(function))) if isinstance(hint, str) else hint
    return typing.get_args(hint)[0].__annotations__ if typing.get_origin(hint) is typing.Unpack else ["**"]


def _parameters(function):
    """`0:code` is a position, `code` a keyword, and `code?` says that it may be left out."""
    found = {"async"} if inspect.iscoroutinefunction(function) else set()
    listed = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    for position, each in enumerate(each for each in listed if not each.name.startswith("_")):
        if each.kind == each.VAR_KEYWORD:
            found |= {f"{name}?" for name in _keywords(function, each)}
        elif each.kind == each.VAR_POSITIONAL:
            found.add("*")
        else:
            place = "" if each.kind == each.KEYWORD_ONLY else f"{position}:"
            found.add(f"{place}{each.name}{'' if each.default is each.empty else '?'}")
    return found


def _class(name, kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("fumehood")]
    members = {each for base in ours for each in (*vars(base), *vars(base).get("__annotations__", ()))}
    constructors = [vars(each)["__init__"] for each in ours if "__init__" in vars(each)]
    members |= {
        step.argval for each in constructors for step in dis.get_instructions(each) if step.opname == "STORE_ATTR"
    }
    members = {each for each in members if not each.startswith("_") or each in _PROTOCOLS}
    if issubclass(kind, BaseException):
        members |= {f"<{each.__name__}" for each in kind.__mro__[1:-2] if not each.__name__.startswith("_")}
    yield name, members
    if constructors and not (parameters := _parameters(kind.__init__)) & _MADE_BY_FUMEHOOD:
        yield f"{name}()", parameters
    for each in members - _PROTOCOLS:
        if inspect.isroutine(method := getattr(kind, each, None)):
            yield f"{name}.{each}()", _parameters(method)


def _library():
    for module in map(importlib.import_module, _MODULES):
        yield module.__name__, set(module.__all__)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and (module is fumehood or value is not getattr(fumehood, name, None)):
                yield from _class(path, value)
            elif inspect.isfunction(value):
                yield f"{path}()", _parameters(value)


def _command(top):
    words = set()
    for action in (each for each in top._actions if each.help != argparse.SUPPRESS):
        words |= set(action.option_strings) - {"-h", "--help"}
        if isinstance(action, argparse._SubParsersAction):
            words |= set(action.choices)
            for each in action.choices.values():
                yield from _command(each)
        elif action.choices:
            words |= {f"{(action.option_strings or [action.dest])[-1]}={each}" for each in action.choices}
    yield f"$ {top.prog}", words


def _routes():
    document = app.create_api().openapi()
    for route in (*ROUTES, *e2b.ROUTES, *sandbox_fusion.ROUTES):
        described = document["paths"].get(route.path.replace(":path}", "}"), {}).get(route.method.lower(), {})
        query = {f"?{each['name']}" for each in described.get("parameters", ()) if each["in"] == "query"}
        yield f"{route.method} {route.path}", {f"scope={route.scope}", *query, *described.get("responses", ())}
    for name, schema in document["components"]["schemas"].items():
        is_input, required = name.endswith("In"), schema.get("required", ())
        yield (
            f"JSON {name}",
            {each + "?" * (is_input and each not in required) for each in schema.get("properties", ())},
        )


def _docker_routes():
    for route in docker.ROUTES:
        yield f"Docker {route.method} {route.path.removesuffix('/?')}", set()


def _mcp_tools():
    for name, tool in TOOLS.items():
        yield f"MCP {name}", {field + "?" * (not each.is_required()) for field, each in tool.model_fields.items()}


def today():
    settings = "settings", SETTINGS.keys()
    parts = (*_library(), *_command(parser.build()[0]), *_routes(), *_docker_routes(), settings)
    parts += (*adapters.surface(_PROTOCOLS), *_mcp_tools())
    return {(owner, each) for owner, words in parts for each in ("", *(words - {"4XX", "5XX"}))}


def promised():
    lines = (line.partition(" =") for line in LISTING.read_text().splitlines())
    return {(owner, each) for owner, _, words in lines for each in ("", *words.split())}


if __name__ == "__main__":
    owners = defaultdict(list)
    for owner, word in sorted(promised() | today()):
        owners[owner].append(word)
    LISTING.write_text("".join(f"{owner} ={' '.join(words)}\n" for owner, words in owners.items()))
