"""Tests that use real sandboxes and servers. The packages mirror those of `fumehood`."""
