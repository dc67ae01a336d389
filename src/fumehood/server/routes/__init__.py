"""The API's routes, in a file for each kind of thing. Importing this fills `table.ROUTES`."""

from fumehood.server.routes import access, capabilities, files, labs, operations, processes, programs, sandboxes, stored

__all__ = ["access", "capabilities", "files", "labs", "operations", "processes", "programs", "sandboxes", "stored"]
