"""Asking a registry: its address, its ways of authenticating, and trying again. This blocks."""

import http.client
import json
import re
import ssl
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode, urlsplit

from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images.names import DEFAULT_REGISTRY, Reference
from fumehood.images.oci import credentials
from fumehood.images.oci.egress import TenantHandler
from fumehood.model import text
from fumehood.model.errors import BuildFailed, NotFound
from fumehood.model.policy import addresses
from fumehood.network.trust import Trust
from fumehood.storage.store import Tenancy

T = TypeVar("T")

_PATIENCE = 30
_WAITS = (0.2, 0.5, 1, 2, 4)
_MAX_REPLY = 1 << 20
_WORTH_ANOTHER_TRY = (408, 429, 500, 502, 503, 504)


class Registry:
    def __init__(self, reference: Reference, host: HostConfig, tenancy: Tenancy | None, gauge: Gauge) -> None:
        self._reference, self._gauge = reference, gauge
        self._name = reference.registry  # Whose credentials it gets.
        self._url = f"https://{'registry-1.' * (self._name == DEFAULT_REGISTRY)}{self._name}"
        if self._name == DEFAULT_REGISTRY and host.registry_mirror:
            self._url, self._name = host.registry_mirror, urlsplit(host.registry_mirror).netloc
        self._is_local = addresses.is_loopback(self._name)
        self._may_be_plain = self._is_local or self._name in host.insecure_registries or "http://" in self._url
        self._authorization: str | None = None
        self._has_answered = False
        # Not the usual opener, which would follow a redirection to a file or to FTP.
        self._opener = urllib.request.OpenerDirector()
        self._is_for_a_tenant = tenancy is not None
        for handler in (
            urllib.request.ProxyHandler({} if self._is_local else None),
            *(
                [TenantHandler(tenancy, host.registry_mirror if reference.registry == DEFAULT_REGISTRY else None)]
                if tenancy
                else [urllib.request.HTTPHandler(), urllib.request.HTTPSHandler(context=Trust().context)]
            ),
            urllib.request.HTTPRedirectHandler(),
            urllib.request.HTTPDefaultErrorHandler(),
            urllib.request.HTTPErrorProcessor(),
            urllib.request.UnknownHandler(),
        ):
            self._opener.add_handler(handler)

    def get(self, path: str, headers: Callable[[], Mapping[str, str]], read: Callable[[Any], T]) -> T:
        """`read` gets the reply, and is tried again too. A try that brings some bytes is not counted."""
        tries = 0
        while True:
            before = self._gauge.done
            try:
                with self._authorized(path, headers()) as reply:
                    self._has_answered = True
                    return read(reply)
            except (OSError, http.client.HTTPException) as error:
                if isinstance(error, OSError) and error.filename and not isinstance(error, URLError):
                    raise  # The store's.
                tries = 0 if self._gauge.done > before + _MAX_REPLY else tries
                self._gauge.pause(self._wait_after(error, tries))
                tries += 1

    def _wait_after(self, error: Exception, tries: int) -> float:
        if isinstance(error, HTTPError):
            with error:
                if error.code not in _WORTH_ANOTHER_TRY or tries >= len(_WAITS):
                    raise self._refusal(error) from None
            asked = error.headers.get("Retry-After", "")
            return min(int(asked), _PATIENCE) if re.fullmatch("[0-9]{1,9}", asked) else _WAITS[tries]
        reason = error.reason if isinstance(error, URLError) else error
        if isinstance(reason, ssl.SSLCertVerificationError):
            hint = "Name its authority in SSL_CERT_FILE."
            raise BuildFailed(
                f"the certificate of {self._name} is not trusted: {reason.verify_message}", hint
            ) from None
        if isinstance(reason, ssl.SSLError) and not self._has_answered:
            if not self._may_be_plain:
                raise BuildFailed(
                    f"{self._name} does not speak TLS", "If that is meant, put it in insecure_registries."
                )
            self._url = self._url.replace("https://", "http://")
        if tries >= (len(_WAITS) if self._has_answered else 2):
            cause = f"cannot pull {self._reference} from {self._name}: {text.printable(str(reason)[:200])}"
            raise BuildFailed(cause, "Check the network, or set registry_mirror. What has come is kept.") from None
        return _WAITS[tries] if self._has_answered or tries else 0

    def _refusal(self, error: HTTPError) -> Exception:
        said = ""
        with suppress(ValueError, LookupError, TypeError, OSError, http.client.HTTPException, RecursionError):
            said = ": " + text.printable(str(json.loads(error.read(_MAX_REPLY))["errors"][0]["message"])[:200])
        if error.code == 404:
            return NotFound(
                f"there is no image named {self._reference}, here or at {self._name}{said}", "Check its tag."
            )
        if error.code in (401, 403) and self._is_for_a_tenant:
            return NotFound(f"{self._name} refuses {self._reference}{said}", "If it is private, import it instead.")
        if error.code in (401, 403):
            hint = (
                f"Check the name. If it is private, run `docker login {self._name}`, which writes {credentials.path()}."
            )
            return NotFound(f"there is no image named {self._reference} here, and {self._name} refuses it{said}", hint)
        return BuildFailed(f"{self._name} answered {error.code}{said}", "Try again later, or set registry_mirror.")

    def _authorized(self, path: str, headers: Mapping[str, str]) -> Any:
        url = f"{self._url}/v2/{self._reference.repository}/{path}"
        try:
            return self._open(url, headers, self._authorization)
        except HTTPError as error:
            # A challenge from where the registry sent us must not get the registry's password.
            if error.code != 401 or urlsplit(error.url).netloc != urlsplit(url).netloc:
                raise
            self._has_answered = True
            with error:
                challenge = error.headers.get("WWW-Authenticate", "")
        self._authorization = self._answer(challenge)
        return self._open(url, headers, self._authorization)

    def _open(self, url: str, headers: Mapping[str, str], authorization: str | None, form: str | None = None) -> Any:
        try:
            request = urllib.request.Request(
                url, form.encode() if form else None, {"User-Agent": "fumehood", **headers}
            )
            if authorization:
                request.add_unredirected_header("Authorization", authorization)
            return self._opener.open(request, timeout=_PATIENCE)
        except ValueError:
            raise BuildFailed(f"{self._name} gave an unsound address or token", "Try again later.") from None

    def _answer(self, challenge: str) -> str | None:
        known = None if self._is_for_a_tenant else credentials.find(self._name)  # Those are the operator's.
        if not challenge.lower().startswith("bearer"):
            return known.basic if known else None
        fields = {name.lower(): a or b for name, a, b in re.findall(r'(\w+)=(?:"([^"]*)"|([^\s,]*))', challenge)}
        realm = fields.get("realm", "")
        if not realm.startswith("https://") and not (self._may_be_plain and realm.startswith("http://")):
            raise BuildFailed(f"{self._name} wants a token from a server with no TLS", "Put it in insecure_registries.")
        query = {"service": fields.get("service", ""), "scope": f"repository:{self._reference.repository}:pull"}
        if known and known.is_refresh_token:
            query |= {"grant_type": "refresh_token", "refresh_token": known.secret, "client_id": "fumehood"}
            reply = self._open(realm, {}, None, urlencode(query))
        else:
            reply = self._open(realm + "?&"["?" in realm] + urlencode(query), {}, known.basic if known else None)
        with reply, suppress(ValueError, AttributeError, RecursionError):
            told = json.loads(reply.read(_MAX_REPLY))
            if token := told.get("token") or told.get("access_token"):
                return f"Bearer {token}"
        raise BuildFailed(f"the token service of {self._name} gave no token", "Try again later.")
