"""Starting, saving, restoring and stopping sandboxes."""
