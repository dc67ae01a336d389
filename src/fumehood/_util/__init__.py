"""Small helpers that know nothing about sandboxes: tasks, locks, progress and external programs."""
