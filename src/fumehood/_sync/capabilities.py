"""The blocking `Registry`."""

from collections.abc import Iterable, Mapping, Sequence

from fumehood._sync.wrappers import Wrapper, method
from fumehood.capabilities.registry import Registry as AsyncRegistry
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.model.policy import Secret
from fumehood.model.result import Isolation


class Registry(Wrapper[AsyncRegistry]):
    __doc__ = AsyncRegistry.__doc__

    def __init__(
        self,
        *,
        policy: CapabilityPolicy | None = None,
        secrets: Mapping[str, str] | Iterable[Secret] = (),
        backend: str | None = None,
        isolation: Isolation | Sequence[Isolation] | None = None,
    ) -> None:
        self._inner = AsyncRegistry(policy=policy, secrets=secrets, backend=backend, isolation=isolation)

    add = method(AsyncRegistry.add)
    list = method(AsyncRegistry.list)
    show = method(AsyncRegistry.show)
    remove = method(AsyncRegistry.remove)
    call = method(AsyncRegistry.call)
    sign = method(AsyncRegistry.sign)
    verify = method(AsyncRegistry.verify)
    usage = method(AsyncRegistry.usage)
    receipt_key = method(AsyncRegistry.receipt_key)
    share = method(AsyncRegistry.share)
    unshare = method(AsyncRegistry.unshare)
