"""E2B's API, translated to the server's services. The E2B guide lists the differences."""
