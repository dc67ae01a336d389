"""The conformance suite for long-lived sandboxes."""
