"""An image's files as a tree in memory, whose content stays on disk. Nothing is ever unpacked by the names in it."""
