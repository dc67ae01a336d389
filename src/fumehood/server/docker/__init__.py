"""The Docker Engine API. Each running container is a sandbox."""
