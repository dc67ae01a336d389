"""Configuration."""

from fumehood.config.loading import (
    _ARGUMENTS_ONLY,
    CHECKS,
    DOCKER,
    ROOM_FOR_DOCKER,
    Settings,
    from_flags,
    is_a_tenants,
    load,
    runs_docker,
    with_room_for_the_image,
)

__all__ = [
    "CHECKS",
    "DOCKER",
    "ROOM_FOR_DOCKER",
    "_ARGUMENTS_ONLY",
    "Settings",
    "from_flags",
    "is_a_tenants",
    "load",
    "runs_docker",
    "with_room_for_the_image",
]
