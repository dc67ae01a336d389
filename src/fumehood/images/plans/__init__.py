"""From a recipe or a Dockerfile to a build's steps. Nothing runs here, so its key is known before it starts."""
