"""`fumehood netd`, the only service that runs as root. It manages the networks and firewalls of routed sandboxes."""
