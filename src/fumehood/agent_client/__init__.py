"""The typed client of the guest agent. No other host code builds or parses the agent's messages."""
