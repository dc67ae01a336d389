"""What a sandbox has on the host, whichever backend runs it: its directory, jail, cgroups and logs."""
