"""The server. `middleware.py` admits a request, `routes/` or `e2b/` parses it, and `services/` carries it out."""
