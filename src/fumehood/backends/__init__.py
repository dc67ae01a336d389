"""The backends. Each supplies a machine and one byte pipe to its agent. `selection.py` chooses among them."""
