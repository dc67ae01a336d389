"""Manifests and image configurations as hostile input."""

import json

import pytest

import fumehood
from fumehood.images.files.tree import Content
from fumehood.images.oci import manifests
from tests.helpers.oci import digest

LAYER = {"digest": digest(b""), "size": 0}


class Blobs:
    """A source whose every blob is the configuration."""

    def __init__(self, config):
        self.data = json.dumps(config).encode()
        self.descriptor = {"digest": digest(self.data), "size": len(self.data)}

    def blobs(self, descriptors):
        return [Content.of(self.data) for _ in descriptors]


def resolve(config, layers):
    source = Blobs(config)
    return manifests.parts(source, {"config": source.descriptor, "layers": layers})


@pytest.mark.parametrize(
    ("rootfs", "layers"), [({"diff_ids": [LAYER["digest"]]}, [LAYER]), ({"diff_ids": None}, []), ({}, [])]
)
def test_a_valid_image_is_resolved(rootfs, layers):
    assert resolve({"rootfs": rootfs}, layers).digests == [each["digest"] for each in layers]


@pytest.mark.parametrize(
    "layer",
    [
        None,
        {"size": 0},
        *(LAYER | {"size": size} for size in (-1, "0", 0.5)),
        *(LAYER | {"digest": each} for each in ("sha256:../../etc", f"{LAYER['digest']}\n", f"/{LAYER['digest']}")),
        LAYER | {"digest": "\ud800"},
    ],
    ids=ascii,
)
def test_a_malformed_descriptor_is_rejected(layer):
    with pytest.raises(fumehood.InvalidInput, match="its manifest is malformed"):
        resolve({"rootfs": {"diff_ids": [LAYER["digest"]]}}, [layer])


@pytest.mark.parametrize(
    "config", [[], {}, {"rootfs": []}, {"rootfs": {}}, {"rootfs": {"diff_ids": ["md5:00"]}}], ids=ascii
)
def test_a_configuration_must_list_the_digest_of_each_layer(config):
    with pytest.raises(fumehood.InvalidInput, match="the image is invalid"):
        resolve(config, [LAYER])


def test_an_image_may_not_have_over_a_thousand_layers():
    with pytest.raises(fumehood.InvalidInput, match="1000"):
        resolve({"rootfs": {"diff_ids": [LAYER["digest"]] * 1001}}, [LAYER] * 1001)


def test_a_schema_1_manifest_is_unsupported():
    with pytest.raises(fumehood.Unsupported, match="schema 1"):
        manifests.parts(Blobs({}), {"schemaVersion": 1, "fsLayers": []})
