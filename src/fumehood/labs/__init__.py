"""Labs: a Compose project inside one microVM. `server/labs.py` keeps them, and `client/labs.py` asks for them."""
