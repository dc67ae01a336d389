"""Labs: a Compose project inside one microVM. `server/labs/` manages them, and `client/labs.py` is the API."""
