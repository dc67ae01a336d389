"""E2B's protocol, translated to the server's own things. `docs/e2b.md` says what differs."""
