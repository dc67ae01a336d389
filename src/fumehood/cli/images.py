"""`fumehood image`, `gc` and `kernel`."""

import argparse

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.catalog.images import ImageCatalog
from fumehood.cli import network, render
from fumehood.cli.run import variables
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.model.values import ImageInfo


def _catalog(arguments: argparse.Namespace) -> ImageCatalog:
    return ImageCatalog.of(config.from_flags(vars(arguments)))


def _print_image(info: ImageInfo, arguments: argparse.Namespace) -> None:
    render.print_result(arguments, info, f"{info.name}  {info.id}  {text.format_size(info.size_bytes)}")


def ls(arguments: argparse.Namespace) -> None:
    images = _catalog(arguments).all()
    rows = (
        (each.name, each.id, each.source, text.format_size(each.size_bytes), render.format_time(each.created))
        for each in images
    )
    render.print_listing(arguments, {"images": images}, ("NAME", "ID", "SOURCE", "SIZE", "CREATED"), rows)


def inspect(arguments: argparse.Namespace) -> None:
    _print_image(_catalog(arguments).inspect(arguments.name), arguments)


def pull(arguments: argparse.Namespace) -> None:
    _print_image(Call().wait(_catalog(arguments).pull(arguments.name)), arguments)


def import_(arguments: argparse.Namespace) -> None:
    if info := Call().wait(_catalog(arguments).import_from(arguments.path, arguments.name, arguments.select)):
        _print_image(info, arguments)


def export(arguments: argparse.Namespace) -> None:
    Call().wait(_catalog(arguments).export(arguments.name, arguments.path))


def build(arguments: argparse.Namespace) -> None:
    recipe = Image.from_dockerfile(
        arguments.file or arguments.context,
        context=arguments.context if arguments.file else None,
        args=variables(arguments.build_arg, "--build-arg"),
        target=arguments.target,
        network=network.for_build(arguments, config.from_flags(vars(arguments)).host.build_allow),
    )
    if arguments.start or arguments.ready:
        recipe = recipe.start(arguments.start, ready=arguments.ready, timeout=arguments.ready_timeout or 60)
    elif arguments.ready_timeout:
        raise InvalidInput("--ready-timeout has nothing to wait for", "Add --ready.")
    _print_image(Call().wait(_catalog(arguments).build(recipe, arguments.tag, cache=arguments.cache)), arguments)


def rm(arguments: argparse.Namespace) -> None:
    for name in arguments.names:
        Call().wait(_catalog(arguments).remove(name))


def gc(arguments: argparse.Namespace) -> None:
    freed = Call().wait(_catalog(arguments).gc(everything=arguments.all))
    render.print_result(arguments, {"freed_bytes": freed}, f"Freed {text.format_size(freed)}.")


def build_kernel(arguments: argparse.Namespace) -> None:
    from fumehood.sandbox.build import small_kernel

    loaded = config.from_flags(vars(arguments))
    print(Call().wait(small_kernel.build(Context(loaded.host), loaded.options, arguments.output, arguments.fragment)))
