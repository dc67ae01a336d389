"""`make bench`: fumehood and its peers on the same work, in one run."""
