"""Running one program: from the caller's arguments to a `Result`."""
