"""Stateful interpreters, like a notebook's kernel."""
