"""Mock servers, test data and other tools that the tests and benchmarks share."""
