"""Moving files between the host and a guest."""
