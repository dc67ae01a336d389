"""The rig: runs a command on a host with working KVM, Firecracker and its jailer.

Where this machine has no usable KVM, that host is a VM whose emulated processor has AMD-V. It sees this
machine's files under an overlay that is thrown away; only the checkout is really writable.
"""
