"""Keeps a workspace and its directory on the host in step. `synchronizer.py` is the place to start."""
