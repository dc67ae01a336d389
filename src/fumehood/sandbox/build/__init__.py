"""Building images. Each command of a build runs in a sandbox."""
