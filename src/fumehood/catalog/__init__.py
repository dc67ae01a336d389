"""The library's calls that list and manage what is stored: images, snapshots and volumes."""
