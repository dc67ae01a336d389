"""The store under `FUMEHOOD_HOME`, and the audit log."""
