"""The library's calls, against a server. All of this imports on any system."""
