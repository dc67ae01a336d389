"""Connects a sandbox to its gateway or to its routed network."""
