"""Refuse a capability that could never run. Its image's interpreter parses the source in a sandbox, and runs none."""

from importlib import resources

from fumehood._util import progress
from fumehood.capabilities.convention import Callee
from fumehood.capabilities.host import Host
from fumehood.capabilities.statement import Content
from fumehood.images.image import StoredImage
from fumehood.model import languages, text
from fumehood.model.errors import AccessDenied, BackendUnavailable, InvalidInput, QuotaExceeded, ServerBusy, Unsupported
from fumehood.plugins import File
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest

# Each checker takes the program and the function as arguments. It exits with `_REFUSED`, and writes why to stderr.
_CHECKERS = {
    "python": "python.py",
    "javascript": "javascript.cjs",
    "shell": "shell.sh",
    "ruby": "ruby.rb",
    "lua": "lua.lua",
}
_REFUSED, _TIMEOUT, _MAX_REASON = 65, 120.0, 1000


async def check(host: Host, content: Content, callee: Callee, image: StoredImage) -> None:
    """Adding a capability needs no sandbox, so where the caller can have none, the source goes unchecked."""
    try:
        host.require_running()
        await _check(host, content, callee, image)
    except (AccessDenied, BackendUnavailable, QuotaExceeded, ServerBusy, Unsupported) as error:
        progress.log.warning("The source of %s was not checked: %s", content.manifest.id, error.cause)


async def _check(host: Host, content: Content, callee: Callee, image: StoredImage) -> None:
    language = callee.language
    if language not in languages.INTERPRETED or callee.is_module or not language or not callee._program.language:
        return
    name = f"/tmp/fumehood-check/{_CHECKERS[language.name]}"
    checker = resources.files(__package__).joinpath(f"checkers/{_CHECKERS[language.name]}").read_bytes()
    options = host.authorize(content.manifest).replace(network=None)
    plan = host.plan(options, callee.needs)
    arguments = [f"./{content.program}", content.function or ""]
    request = ExecRequest(Program([name, *arguments], language), plan.options, {"timeout": _TIMEOUT})
    request.files += [File(name, 0o644, checker), *(File(each, 0o644, data) for each, data in callee._files.items())]
    async with host.sandbox(plan.replace(image=image)) as guest:
        result = await runner.run(guest, request)
    reason = text.printable(result.stderr.strip()[:_MAX_REASON])
    if result.exit_code == _REFUSED:  # The reason may quote the source, so it is not on the line that logs keep.
        raise InvalidInput(
            f"its source cannot run:\n  {reason}", "Correct the source or entry_point, and add it again."
        )
    if not result.ok:
        progress.log.warning("The source of %s was not checked: the check %s", content.manifest.id, result._ending())
