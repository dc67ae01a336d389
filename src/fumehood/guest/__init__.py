"""The guest agent, which is the first process of every sandbox. It imports only the standard library and `wire`."""
