"""Configuration as plain values: the host's, the server's, and a sandbox's options."""

from fumehood.config.host import HostConfig
from fumehood.config.loading import Config, from_flags, load
from fumehood.config.options import SandboxOptions
from fumehood.config.server import ServerConfig

__all__ = ["Config", "HostConfig", "SandboxOptions", "ServerConfig", "from_flags", "load"]
