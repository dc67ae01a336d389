"""Thousands of sandboxes, while VMMs, callers and the server are killed and the disk fills."""
