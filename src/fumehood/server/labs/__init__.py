"""The server's labs: their state machine, their virtual machines, their logs and their evidence."""
