"""Parsing image names."""

import pytest

from fumehood.images import names


@pytest.mark.parametrize(
    ("name", "registry", "repository", "canonical"),
    [
        ("python", "docker.io", "library/python", "python:latest"),
        ("index.docker.io/library/python:3.13-slim", "docker.io", "library/python", "python:3.13-slim"),
        ("team/tool", "docker.io", "team/tool", "team/tool:latest"),
        ("localhost/tool:1", "localhost", "tool", "localhost/tool:1"),
        ("localhost:5000", "docker.io", "library/localhost", "localhost:5000"),
        ("Example.com:5000/a/b", "example.com:5000", "a/b", "example.com:5000/a/b:latest"),
        (f"tool:1@sha256:{'0' * 64}", "docker.io", "library/tool", f"tool@sha256:{'0' * 64}"),
    ],
)
def test_a_name_is_read_as_docker_reads_it(name, registry, repository, canonical):
    assert (*names.parse(name)[:2], names.canonical(name)) == (registry, repository, canonical)
