"""How a pool runs its jobs."""
