"""A run rejects an invalid image name."""

import pytest

import fumehood


@pytest.mark.parametrize("name", ["Python", "../up", "a//b", "a b", "tool:", "tool@sha256:12", "./image.tar", "a\nb"])
def test_an_invalid_image_name_is_rejected(name):
    with pytest.raises(fumehood.InvalidInput, match="cannot name an image"):
        fumehood.exec("true", image=name)
