"""The server. Middleware admits a request, the routes of its API parse it, and a service carries it out."""
