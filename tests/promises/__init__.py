"""What every later release must keep: the public surface, and what users have stored."""
