"""Turn a recipe or a Dockerfile into build steps. Nothing runs here, so the cache key is known before the build."""
