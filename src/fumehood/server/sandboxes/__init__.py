"""The server's sandboxes: planning, starting, pooling, recovering and deleting them."""
