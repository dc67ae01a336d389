"""A store that a run cannot create."""

import pytest

import fumehood


def test_a_home_that_cannot_be_made(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_HOME", "/dev/null/home")
    with pytest.raises(fumehood.StoreError, match="set FUMEHOOD_HOME"):
        fumehood.run("pass")
