"""Tests on other kinds of host. Each is an emulated machine with a distribution's own kernel and packages."""
