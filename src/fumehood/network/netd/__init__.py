"""`fumehood netd`, the one root service: it makes, guards and removes the networks of routed sandboxes."""
