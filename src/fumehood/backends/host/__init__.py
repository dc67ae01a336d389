"""A sandbox's resources on the host, for every backend: its directory, jail, cgroups and logs."""
