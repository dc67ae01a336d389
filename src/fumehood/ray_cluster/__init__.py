"""Runs sandboxes on a Ray cluster, in one of two ways.

A pool sends whole jobs to workers on the nodes: start at `executor.py`. Any other sandbox has only its machine on a
node, and its gateway and snapshots stay with the caller: start at `machines.py`.
"""
