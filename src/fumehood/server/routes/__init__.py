"""The native API's routes, with one module for each subject. Importing a module adds its routes to `ROUTES`."""

from fumehood.server.routes import (
    access,
    builds,
    capabilities,
    connection_requests,
    events,
    files,
    judge,
    labs,
    networks,
    operations,
    processes,
    programs,
    sandboxes,
    stored,
)
from fumehood.server.routes.table import ROUTES

__all__ = ["ROUTES", "access", "capabilities", "files", "labs", "operations", "processes", "programs"]
__all__ += ["builds", "connection_requests", "events", "judge", "networks", "sandboxes", "stored"]
