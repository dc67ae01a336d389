"""Plain values that every layer shares: errors, results, the image spec and the network policy."""
