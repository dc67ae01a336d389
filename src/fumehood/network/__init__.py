"""The host's side of a sandbox's network: the gateway, private networks, and netd for routed mode."""
