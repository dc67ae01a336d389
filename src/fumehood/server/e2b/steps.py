"""Converts the steps of an E2B template to build steps. The SDK has already parsed any Dockerfile."""

import posixpath
import re
from pathlib import Path

from fumehood._util.progress import Gauge
from fumehood.backends.context import Context
from fumehood.images import built_in
from fumehood.images.files import layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.gc import LAYERS
from fumehood.images.plans import copying
from fumehood.images.plans.stages import Copy, Stage
from fumehood.images.plans.syntax import prefix_errors
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.server.e2b.bodies import Body, unsupported

UPLOAD = "upload.tar"

_READY_TIMEOUT = 600


class Step(Body):
    type: str
    args: list[str] = []
    files_hash: str = ""
    force: bool = False
    force_upload: bool = False  # Only the SDK uses this field and the next two.
    resolve_symlinks: bool = False
    gzip: bool = True


class Recipe(Body):
    from_image: str = ""
    from_template: str = ""
    force: bool = False
    steps: list[Step] = []
    start_cmd: str = ""
    ready_cmd: str = ""


def upload_name(digest: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{8,128}", digest):
        raise InvalidInput("the files' hash is not in hexadecimal", "Use E2B's SDK.")
    return f"upload-{digest}"


def failed_step(cause: str) -> str | None:
    found = re.match(r"step (\w+)", cause)
    return found[1] if found else None


def apply(stage: Stage, recipe: Recipe, context: Context, spool: Path) -> None:
    """Add a recipe's steps to a build stage. This blocks."""
    configuration = stage.configuration
    if not recipe.from_template:
        configuration.start = None
        if not stage.base or stage.base.name != built_in.E2B:
            _switch_user(stage, "step base", built_in.ACCOUNT)
            configuration.workdir = built_in.HOME
    for number, step in enumerate(recipe.steps, 1):
        title = f"step {number}, {text.printable(' '.join(' '.join([step.type, *step.args[:1]]).split()))[:80]}"
        with prefix_errors(title):
            _apply_step(stage, title, step, context, spool)
    if recipe.start_cmd or recipe.ready_cmd:
        ready = _shell(recipe.ready_cmd) if recipe.ready_cmd else []
        configuration.start = {"command": _shell(recipe.start_cmd or "true"), "ready": ready, "timeout": _READY_TIMEOUT}


def _apply_step(stage: Stage, title: str, step: Step, context: Context, spool: Path) -> None:
    configuration = stage.configuration
    if any("\0" in each for each in step.args):
        raise InvalidInput("it contains a NUL character", "Remove that.")
    match step.type.upper(), step.args:
        case "RUN", [command, *user]:
            stage.run(title, _shell(command), built_in.HOME, {}, *user[:1])
        case "ENV" | "ARG", pairs if len(pairs) % 2 == 0:
            for name, value in zip(pairs[::2], pairs[1::2], strict=True):
                filled = re.sub(
                    r"\$(?:(\w+)|\{(\w+)\})", lambda found: configuration.env.get(found[1] or found[2], ""), value
                )
                configuration.env |= checks.checked("a variable", checks.env, {name: filled})
        case "WORKDIR", [path]:
            stage.change_directory(title, path, built_in.HOME)
        case "USER", [user, *_]:
            _switch_user(stage, title, user)
        case "COPY" | "ADD", [source, target, *rest]:
            owner, mode = [*rest, "", ""][:2]
            tree = _uploaded(step.files_hash, context, spool)
            # The archive holds only the files that matched, so a pattern's parent directory selects them.
            parent, *pattern = re.split(r"[^/]*[*?[]", source, maxsplit=1)
            patterns = [re.sub(r"([*?[])", r"\\\1", posixpath.normpath(parent))]
            where = stage.absolute(target + "/" * bool(pattern), built_in.HOME)
            content = copying.digest(copying.select(tree, patterns), Gauge())
            bits = int(mode, 8) & 0o7777 if mode else None
            stage.steps.append(Copy(title, tree, patterns, where, content, owner or configuration.user or "0", bits))
        case kind, _:
            raise unsupported(f"a {text.printable(kind[:40])} step with {len(step.args)} arguments")


def _switch_user(stage: Stage, title: str, user: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,31}", user, re.ASCII):
        raise InvalidInput(f"{user!r:.80} is not an account's name", "Give one such as user.")
    if user not in ("root", stage.configuration.user) and not user.isdecimal():
        stage.run(title, built_in.add_account_command(user), "/", {}, "0")
    stage.configuration.user = user


def _shell(command: str) -> list[str]:
    return ["/bin/bash", "-l", "-c", command]


def _uploaded(digest: str, context: Context, spool: Path) -> Tree:
    if not (entry := context.store.find(LAYERS, upload_name(digest))):
        raise NotFound("its files were not uploaded", "Build it again.")
    content = Content(entry.path / UPLOAD, 0, entry.record["sizes"][UPLOAD])
    layers.add(tree := Tree(context.host.max_image_bytes), content.chunks(), spool, "its files", whiteouts=False)
    return tree
