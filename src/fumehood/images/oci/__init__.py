"""Container images: from a registry, a layout or an archive, and out to an archive again."""
