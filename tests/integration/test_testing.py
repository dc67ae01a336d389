"""`fumehood.testing` leaves real sandboxes working."""

import pytest

import fumehood
from fumehood.testing import Fake


def test_the_fake_is_not_a_backend_and_ends_with_its_context():
    with Fake() as fake:
        fake.reply(stdout="fake", repeat=True)
    assert fumehood.run("print('real')").stdout == "real\n"
    with pytest.raises(fumehood.InvalidInput, match="no backend named 'fake'"):
        fumehood.run("pass", backend="fake")
