"""Checks of the host: `fumehood doctor` and `fumehood smoke`."""
