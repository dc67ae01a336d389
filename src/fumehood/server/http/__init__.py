"""The HTTP and WebSocket layer that all protocols share."""
