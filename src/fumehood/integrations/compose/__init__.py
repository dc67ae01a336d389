"""Runs a Compose file's services as sandboxes on private networks, for Inspect AI and Harbor."""
