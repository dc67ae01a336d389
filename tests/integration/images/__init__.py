"""Images from registries, archives, recipes and Dockerfiles."""
