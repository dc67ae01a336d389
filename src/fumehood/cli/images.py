"""`fumehood image`, `gc` and `kernel`."""

import argparse
from collections.abc import Awaitable, Callable, Coroutine
from operator import methodcaller
from typing import TYPE_CHECKING, Any, TypeVar

from fumehood import config
from fumehood._util import tasks
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.catalog.images import ImageCatalog
from fumehood.cli import build_secrets, network, render
from fumehood.cli.run import variables
from fumehood.model import text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.values import ImageInfo

if TYPE_CHECKING:
    from fumehood.client.remote import Remote

T = TypeVar("T")


def _catalog(arguments: argparse.Namespace) -> ImageCatalog:
    return ImageCatalog.of(config.from_flags(vars(arguments)))


def _act(
    arguments: argparse.Namespace,
    here: Callable[[ImageCatalog], Coroutine[Any, Any, T]],
    there: Callable[["Remote"], Awaitable[T]],
) -> T:
    if not arguments.remote:
        return Call().wait(here(_catalog(arguments)))
    from fumehood.cli.connection import with_server

    return with_server(arguments, there)


def _print_image(info: ImageInfo, arguments: argparse.Namespace) -> None:
    render.print_result(arguments, info, f"{info.name}  {info.id}  {text.format_size(info.size_bytes)}")


def ls(arguments: argparse.Namespace) -> None:
    images = _act(arguments, lambda here: tasks.in_thread(here.all), lambda there: there.list_images())
    rows = (
        (each.name, each.id, each.source, text.format_size(each.size_bytes), render.format_time(each.created))
        for each in images
    )
    render.print_listing(arguments, {"images": images}, ("NAME", "ID", "SOURCE", "SIZE", "CREATED"), rows)


def inspect(arguments: argparse.Namespace) -> None:
    name = arguments.name
    found = _act(arguments, lambda here: tasks.in_thread(here.inspect, name), lambda there: there.inspect_image(name))
    _print_image(found, arguments)


def pull(arguments: argparse.Namespace) -> None:
    name = arguments.name
    _print_image(_act(arguments, lambda here: here.pull(name), lambda there: there.pull_image(name)), arguments)


def import_(arguments: argparse.Namespace) -> None:
    path, name, select = arguments.path, arguments.name, arguments.select
    if info := _act(
        arguments,
        lambda here: here.import_from(path, name, select),
        lambda there: there.import_image(path, name, select=select),
    ):
        _print_image(info, arguments)


def export(arguments: argparse.Namespace) -> None:
    if arguments.remote:
        raise Unsupported("a server does not export images", "Run this on the server's host.")
    Call().wait(_catalog(arguments).export(arguments.name, arguments.path))


def build(arguments: argparse.Namespace) -> None:
    recipe = Image.from_dockerfile(
        arguments.file or arguments.context,
        context=arguments.context if arguments.file else None,
        args=variables(arguments.build_arg, "--build-arg"),
        target=arguments.target,
        network=network.for_build(arguments, config.from_flags(vars(arguments)).host.build_allow),
        secrets=build_secrets.from_flags(arguments.secret),
    )
    if arguments.start or arguments.ready:
        recipe = recipe.start(arguments.start, ready=arguments.ready, timeout=arguments.ready_timeout or 60)
    elif arguments.ready_timeout:
        raise InvalidInput("--ready-timeout has nothing to wait for", "Add --ready.")
    tag, cache = arguments.tag, arguments.cache
    built = _act(
        arguments,
        lambda here: here.build(recipe, tag, cache=cache),
        lambda there: there.build_image(recipe, tag, cache=cache),
    )
    _print_image(built, arguments)


def rm(arguments: argparse.Namespace) -> None:
    for name in arguments.names:
        _act(arguments, methodcaller("remove", name), methodcaller("remove_image", name))


def gc(arguments: argparse.Namespace) -> None:
    freed = Call().wait(_catalog(arguments).gc(everything=arguments.all))
    render.print_result(arguments, {"freed_bytes": freed}, f"Freed {text.format_size(freed)}.")


def build_kernel(arguments: argparse.Namespace) -> None:
    from fumehood.sandbox.build import small_kernel

    loaded = config.from_flags(vars(arguments))
    print(Call().wait(small_kernel.build(Context(loaded.host), loaded.options, arguments.output, arguments.fragment)))
