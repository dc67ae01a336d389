"""The blocking `Registry`, a shell over its namesake in `fumehood.aio`."""

from collections.abc import Iterable, Mapping, Sequence

from fumehood import aio
from fumehood._sync.sandbox import _method, _Shell
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.model.policy import Secret
from fumehood.model.result import Isolation


class Registry(_Shell[aio.Registry]):
    __doc__ = aio.Registry.__doc__

    def __init__(
        self,
        *,
        policy: CapabilityPolicy | None = None,
        secrets: Mapping[str, str] | Iterable[Secret] = (),
        backend: str | None = None,
        isolation: Isolation | Sequence[Isolation] | None = None,
    ) -> None:
        self._inner = aio.Registry(policy=policy, secrets=secrets, backend=backend, isolation=isolation)

    add = _method(aio.Registry.add)
    list = _method(aio.Registry.list)
    show = _method(aio.Registry.show)
    remove = _method(aio.Registry.remove)
    call = _method(aio.Registry.call)
    sign = _method(aio.Registry.sign)
    verify = _method(aio.Registry.verify)
    usage = _method(aio.Registry.usage)
    receipt_key = _method(aio.Registry.receipt_key)
    share = _method(aio.Registry.share)
    unshare = _method(aio.Registry.unshare)
