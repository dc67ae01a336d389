"""Volumes: directories in the store that outlive sandboxes. A guest has chosen every name and byte in them."""
