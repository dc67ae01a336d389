"""The conformance suite for sandboxes that live."""
