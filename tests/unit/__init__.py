"""Tests that need no image, sandbox, server or root. The packages mirror those of `fumehood`."""
