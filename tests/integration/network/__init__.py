"""Every server, resolver and authority here is the tests' own, on loopback or in a namespace that they made."""
