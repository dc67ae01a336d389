"""The native API's route table."""

from fumehood.server.http.routing import API, RouteTable

ROUTES = RouteTable(API)
route = ROUTES.add
