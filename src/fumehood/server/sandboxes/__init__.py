"""The server's sandboxes: creating, pooling, recovering and deleting them."""
