"""The routes of the Docker API. Importing a module adds its routes to the table."""

from fumehood.server.docker.routes import builds, containers, files, images, networks, streams, system, volumes
from fumehood.server.docker.routes.table import ROUTES

__all__ = ["ROUTES", "builds", "containers", "files", "images", "networks", "streams", "system", "volumes"]
