"""A host directory that is copied into a sandbox, and the changes that come back."""
