"""The host's side of a sandbox's network: the gateway, and netd for routed mode."""
