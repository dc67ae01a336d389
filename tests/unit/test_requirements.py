"""The files that pin Python packages."""

import re

import pytest

from tests.support import CHECKOUT


def pins(name):
    return set(re.findall(r"(?m)^[\w-]+==\S+|sha256:\w+", (CHECKOUT / name).read_text()))


@pytest.mark.parametrize("name", ["requirements-setup.lock", "requirements-demo.lock"])
def test_the_demo_installs_the_versions_that_are_tested(name):
    assert set() < pins(name) < pins("requirements.lock")
