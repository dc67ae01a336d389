"""The blocking `run`, `exec` and `judge`, apart from the rest so that a one-shot call imports little."""

from fumehood._sync.wrappers import function
from fumehood.sandbox import local_provider

run = function(local_provider.run)
exec = function(local_provider.exec)
judge = function(local_provider.judge)
