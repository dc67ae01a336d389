"""The E2B API's routes, with one module for each subject. Importing a module adds its routes to `ROUTES`."""

from fumehood.server.e2b.routes import (
    contexts,
    files,
    processes,
    sandboxes,
    secrets,
    template_lists,
    templates,
    volumes,
)
from fumehood.server.e2b.routes.table import ROUTES, check_running

__all__ = [
    "ROUTES",
    "check_running",
    "contexts",
    "files",
    "processes",
    "sandboxes",
    "secrets",
    "template_lists",
    "templates",
    "volumes",
]
