"""An image's files as an in-memory tree. Contents stay on disk, and no name in an image is used as a host path."""
