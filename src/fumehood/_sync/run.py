"""The blocking `run` and `exec`, apart from the rest so that a one-shot call imports little."""

from fumehood._sync.wrappers import function
from fumehood.sandbox import local_provider

run = function(local_provider.run)
exec = function(local_provider.exec)
