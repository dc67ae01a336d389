"""E2B's routes, in a file for each kind of thing. Importing this fills `ROUTES`."""

from starlette.requests import Request

from fumehood.model.errors import SandboxPaused
from fumehood.server.e2b import inside
from fumehood.server.e2b.bodies import SEE_THE_PAGE, unsupported
from fumehood.server.e2b.routes import contexts, files, processes, sandboxes, secrets, snapshots, templates, volumes
from fumehood.server.e2b.routes.table import ROUTES

__all__ = ["ROUTES", "SEE_THE_PAGE", "check_running", "unsupported"]
__all__ += ["contexts", "files", "processes", "sandboxes", "secrets", "snapshots", "templates", "volumes"]


def check_running(request: Request) -> None:
    if inside.hosted_for(request).controller.status != "running":
        raise SandboxPaused("the sandbox is paused")
