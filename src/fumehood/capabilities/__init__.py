"""Capabilities: functions with JSON in and JSON out, each call in a fresh sandbox with the rights that it declared."""
