"""Adapters for agent frameworks, evaluation tools, MCP and SSH. Each translates their calls into the library's."""
