"""Capabilities: functions from JSON to JSON. Each call runs in a fresh sandbox with only its declared permissions."""
