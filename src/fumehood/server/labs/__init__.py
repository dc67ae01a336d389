"""The labs of a server: their states, their machines, their links and their evidence."""
