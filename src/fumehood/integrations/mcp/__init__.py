"""Sandbox tools for the Model Context Protocol, built on its official SDK."""
