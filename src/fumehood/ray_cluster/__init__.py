"""Machines on a Ray cluster. All else of a sandbox, such as its gateway and its snapshots, stays with its caller."""
