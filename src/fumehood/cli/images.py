"""`fumehood image`, `gc` and `kernel`."""

import argparse
import dataclasses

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


def _tell(info: ImageInfo, arguments: argparse.Namespace) -> int:
    if arguments.json:
        render.print_json(dataclasses.asdict(info))
    else:
        print(info.name, info.id, text.format_size(info.size_bytes), sep="  ")
    return 0


def ls(arguments: argparse.Namespace) -> int:
    images = _catalog(arguments).all()
    rows = (
        (each.name, each.id, each.source, text.format_size(each.size_bytes), render.moment(each.created))
        for each in images
    )
    return render.print_listing(arguments, {"images": images}, ("NAME", "ID", "SOURCE", "SIZE", "CREATED"), rows)


def inspect(arguments: argparse.Namespace) -> int:
    return _tell(_catalog(arguments).inspect(arguments.name), arguments)


def pull(arguments: argparse.Namespace) -> int:
    return _tell(Call().wait(_catalog(arguments).pull(arguments.name)), arguments)


def bring(arguments: argparse.Namespace) -> int:
    info = Call().wait(_catalog(arguments).import_from(arguments.path, arguments.name, arguments.select))
    return _tell(info, arguments) if info else 0


def export(arguments: argparse.Namespace) -> int:
    Call().wait(_catalog(arguments).export(arguments.name, arguments.path))
    return 0


def build(arguments: argparse.Namespace) -> int:
    recipe = Image.from_dockerfile(
        arguments.file or arguments.context,
        context=arguments.context if arguments.file else None,
        args=variables(arguments.build_arg, "--build-arg"),
        target=arguments.target,
        network=network.for_a_build(arguments, config.from_flags(vars(arguments)).host.build_allow),
    )
    if arguments.start or arguments.ready:
        recipe = recipe.start(arguments.start, ready=arguments.ready, timeout=arguments.ready_timeout or 60)
    elif arguments.ready_timeout:
        raise InvalidInput("--ready-timeout has nothing to wait for", "Add --ready.")
    return _tell(Call().wait(_catalog(arguments).build(recipe, arguments.tag, cache=arguments.cache)), arguments)


def rm(arguments: argparse.Namespace) -> int:
    for name in arguments.names:
        Call().wait(_catalog(arguments).remove(name))
    return 0


def gc(arguments: argparse.Namespace) -> int:
    freed = Call().wait(_catalog(arguments).gc(everything=arguments.all))
    if arguments.json:
        render.print_json({"freed_bytes": freed})
    else:
        print(f"Freed {text.format_size(freed)}.")
    return 0


def build_kernel(arguments: argparse.Namespace) -> int:
    from fumehood.sandbox.build import small_kernel

    loaded = config.from_flags(vars(arguments))
    print(Call().wait(small_kernel.build(Context(loaded.host), loaded.options, arguments.output, arguments.fragment)))
    return 0
