"""Every route is in a table that declares its scope."""

from fumehood.server import app
from fumehood.server.e2b import routes as e2b
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.routes.table import ROUTES
from fumehood.server.sandbox_fusion import routes as sandbox_fusion


def test_only_the_console_the_health_check_and_mcp_are_outside_the_tables():
    served = {(each.path, *(getattr(each, "methods", None) or ())) for each in app.create_api().routes}
    routes = (*ROUTES, *e2b.ROUTES, *sandbox_fusion.ROUTES)
    listed = {(each.path, *([each.method] if each.method != WEBSOCKET else [])) for each in routes}
    assert {path for path, *_ in served - listed} == {"/", "/console", "/health", "/api/v1/openapi.json", "/mcp"}
