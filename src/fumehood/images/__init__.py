"""Images, and the kernel and runtime that a sandbox boots before it mounts one."""
