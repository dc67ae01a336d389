"""An environment for Harbor: `harbor run --env fumehood.integrations.harbor:Fumehood`."""

from fumehood.integrations.harbor.environment import Fumehood

__all__ = ["Fumehood"]
