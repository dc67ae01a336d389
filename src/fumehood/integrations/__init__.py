"""Adapters to other programs. None has any logic of a sandbox's own."""
