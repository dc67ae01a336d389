"""An HTTP client for a registry, with authentication and retries. This blocks."""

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
from urllib.request import HTTPHandler, HTTPSHandler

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

_TIMEOUT = 30
_RETRY_DELAYS = (0.2, 0.5, 1, 2, 4)
_MAX_REPLY = 1 << 20
_RETRIED_STATUSES = (408, 429, 500, 502, 503, 504)


class Registry:
    def __init__(self, reference: Reference, host: HostConfig, tenancy: Tenancy | None, gauge: Gauge) -> None:
        self._reference, self._gauge = reference, gauge
        self._name = reference.registry  # The key under which its credentials are saved.
        self._url = f"https://{'registry-1.' * (self._name == DEFAULT_REGISTRY)}{self._name}"
        if mirror := host.registry_mirror if self._name == DEFAULT_REGISTRY else None:
            self._url, self._name = mirror, urlsplit(mirror).netloc
        self._is_local = addresses.is_loopback(self._name)
        self._allows_http = self._is_local or self._name in host.insecure_registries or "http://" in self._url
        self._authorization: str | None = None
        self._has_answered = False
        # The default opener would follow a redirect to a file or to FTP.
        self._opener = urllib.request.OpenerDirector()
        self._is_tenant = tenancy is not None
        for handler in (
            urllib.request.ProxyHandler({} if self._is_local else None),
            *([TenantHandler(tenancy, mirror)] if tenancy else [HTTPHandler(), HTTPSHandler(context=Trust().context)]),
            urllib.request.HTTPRedirectHandler(),
            urllib.request.HTTPDefaultErrorHandler(),
            urllib.request.HTTPErrorProcessor(),
            urllib.request.UnknownHandler(),
        ):
            self._opener.add_handler(handler)

    def get(self, path: str, headers: Callable[[], Mapping[str, str]], read: Callable[[Any], T]) -> T:
        """Send a request and pass the response to `read`, retrying both. An attempt that makes progress is free."""
        tries = 0
        while True:
            before = self._gauge.done
            try:
                with self._open_authorized(path, headers()) as reply:
                    self._has_answered = True
                    return read(reply)
            except (OSError, http.client.HTTPException) as error:
                if isinstance(error, OSError) and error.filename and not isinstance(error, URLError):
                    raise  # The store failed, not the network.
                tries = 0 if self._gauge.done > before + _MAX_REPLY else tries
                self._gauge.pause(self._retry_delay(error, tries))
                tries += 1

    def _retry_delay(self, error: Exception, tries: int) -> float:
        if isinstance(error, HTTPError):
            with error:
                if error.code not in _RETRIED_STATUSES or tries >= len(_RETRY_DELAYS):
                    raise self._error_for(error) from None
            delay = error.headers.get("Retry-After", "")
            return min(int(delay), _TIMEOUT) if re.fullmatch("[0-9]{1,9}", delay) else _RETRY_DELAYS[tries]
        reason = error.reason if isinstance(error, URLError) else error
        if isinstance(reason, ssl.SSLCertVerificationError):
            cause = f"the certificate of {self._name} is not trusted: {reason.verify_message}"
            raise BuildFailed(cause, "Name its authority in SSL_CERT_FILE.") from None
        if isinstance(reason, ssl.SSLError) and not self._has_answered:
            if not self._allows_http:
                raise BuildFailed(f"{self._name} does not speak TLS", "To allow that, put it in insecure_registries.")
            self._url = self._url.replace("https://", "http://")
        if tries >= (len(_RETRY_DELAYS) if self._has_answered else 2):
            cause = f"cannot pull {self._reference} from {self._name}: {text.printable(str(reason)[:200])}"
            raise BuildFailed(cause, "Check the network, or set registry_mirror. A retry resumes.") from None
        return _RETRY_DELAYS[tries] if self._has_answered or tries else 0

    def _error_for(self, error: HTTPError) -> Exception:
        message = ""
        with suppress(ValueError, LookupError, TypeError, OSError, http.client.HTTPException, RecursionError):
            message = ": " + text.printable(str(json.loads(error.read(_MAX_REPLY))["errors"][0]["message"])[:200])
        if error.code == 404:
            cause = f"there is no image named {self._reference}, here or at {self._name}{message}"
            return NotFound(cause, "Check its tag.")
        if error.code in (401, 403) and self._is_tenant:
            return NotFound(f"{self._name} refuses {self._reference}{message}", "If it is private, import it instead.")
        if error.code in (401, 403):
            cause = f"there is no image named {self._reference} here, and {self._name} refuses it{message}"
            login = f"run `docker login {self._name}`, which writes {credentials.path()}"
            return NotFound(cause, f"Check the name. If it is private, {login}.")
        return BuildFailed(f"{self._name} answered {error.code}{message}", "Try again later, or set registry_mirror.")

    def _open_authorized(self, path: str, headers: Mapping[str, str]) -> Any:
        url = f"{self._url}/v2/{self._reference.repository}/{path}"
        try:
            return self._open(url, headers, self._authorization)
        except HTTPError as error:
            # The target of a redirect must not get the registry's password.
            if error.code != 401 or urlsplit(error.url).netloc != urlsplit(url).netloc:
                raise
            self._has_answered = True
            with error:
                challenge = error.headers.get("WWW-Authenticate", "")
        self._authorization = self._authenticate(challenge)
        return self._open(url, headers, self._authorization)

    def _open(self, url: str, headers: Mapping[str, str], authorization: str | None, form: bytes | None = None) -> Any:
        try:
            request = urllib.request.Request(url, form, {"User-Agent": "fumehood", **headers})
            if authorization:
                request.add_unredirected_header("Authorization", authorization)
            return self._opener.open(request, timeout=_TIMEOUT)
        except ValueError:
            raise BuildFailed(f"{self._name} gave an invalid URL or token", "Try again later.") from None

    def _authenticate(self, challenge: str) -> str | None:
        login = None if self._is_tenant else credentials.find(self._name)  # They are the operator's.
        basic = login.basic if login else None
        if not challenge.lower().startswith("bearer"):
            return basic
        fields = {name.lower(): a or b for name, a, b in re.findall(r'(\w+)=(?:"([^"]*)"|([^\s,]*))', challenge)}
        realm = fields.get("realm", "")
        if not realm.startswith("https://") and not (self._allows_http and realm.startswith("http://")):
            raise BuildFailed(f"{self._name} wants a token from a server with no TLS", "Put it in insecure_registries.")
        query = {"service": fields.get("service", ""), "scope": f"repository:{self._reference.repository}:pull"}
        if login and login.is_refresh_token:
            query |= {"grant_type": "refresh_token", "refresh_token": login.secret, "client_id": "fumehood"}
            reply = self._open(realm, {}, None, urlencode(query).encode())
        else:
            reply = self._open(f"{realm}{'&' if '?' in realm else '?'}{urlencode(query)}", {}, basic)
        with reply, suppress(ValueError, AttributeError, RecursionError):
            body = json.loads(reply.read(_MAX_REPLY))
            if token := body.get("token") or body.get("access_token"):
                return f"Bearer {token}"
        raise BuildFailed(f"the token service of {self._name} gave no token", "Try again later.")
