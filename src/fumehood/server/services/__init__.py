"""The service layer: the quota, ownership and audit rules that every protocol shares.

A service takes a `Caller` and plain values, and knows nothing about HTTP. A method that takes a sandbox or a lab
expects one that its service's `find` returned, since that is where ownership is checked.
"""
