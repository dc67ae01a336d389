"""The client of a server. It can be imported on any system, including one that cannot run sandboxes."""
