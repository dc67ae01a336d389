"""Connects a sandbox to its gateway, to its routed network and to private networks."""
