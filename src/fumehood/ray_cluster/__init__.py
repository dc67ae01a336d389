"""Run machines on a Ray cluster. The rest of a sandbox, such as its gateway and snapshots, stays with the caller."""
