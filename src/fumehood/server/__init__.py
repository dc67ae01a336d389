"""The server. `gate.py` lets requests in, `routes/` answers them, and `service.py` holds all that they work on."""
