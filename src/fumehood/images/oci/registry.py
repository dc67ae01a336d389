"""An HTTP client for a registry, with authentication and retries. This blocks."""

import http.client
import json
import re
import ssl
import string
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlencode, urljoin, urlsplit
from urllib.request import HTTPHandler, HTTPSHandler

from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images.names import DEFAULT_REGISTRY, Reference
from fumehood.images.oci import credentials
from fumehood.images.oci.egress import TenantHandler
from fumehood.images.oci.headers import challenges, retry_after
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
_MAX_RETRY_AFTER = 120
_REDIRECTS, _MAX_REDIRECTS = (301, 302, 303, 307, 308), 10

Origin = tuple[str, str | None, int]


class Registry:
    def __init__(self, reference: Reference, host: HostConfig, tenancy: Tenancy | None, gauge: Gauge) -> None:
        self._reference, self._gauge = reference, gauge
        self._name = reference.registry  # The key under which its credentials are saved.
        self._url = f"https://{'registry-1.' * (self._name == DEFAULT_REGISTRY)}{self._name}"
        if mirror := host.registry_mirror if self._name == DEFAULT_REGISTRY else None:
            self._url, self._name = mirror, urlsplit(mirror).netloc
        self._is_local = addresses.is_loopback(self._name)
        self._allows_http = self._is_local or self._name in host.insecure_registries or "http://" in self._url
        self._insecure = host.insecure_registries
        self._authorizations: dict[Origin, str | None] = {}  # Each is sent only to the origin that asked for it.
        self._challengers: set[str] = set()  # The URLs that have asked for credentials.
        self._has_answered = False
        # The default opener would follow redirects by itself, even to a file or to FTP.
        self._opener = urllib.request.OpenerDirector()
        self._is_tenant, self._logins = tenancy is not None, tenancy.logins if tenancy else {}
        for handler in (
            urllib.request.ProxyHandler({} if self._is_local else None),
            *(
                [TenantHandler(tenancy, mirror, lambda: gauge.advance(0))]
                if tenancy
                else [HTTPHandler(), HTTPSHandler(context=Trust().context)]
            ),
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
                with self._follow(f"{self._url}/v2/{self._reference.repository}/{path}", headers()) as reply:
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
                if (delay := retry_after(error.headers)) > _MAX_RETRY_AFTER:
                    raise self._error_for(error) from None
            return max(delay, _RETRY_DELAYS[tries])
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
            name = self._name_of(error.url) if error.url in self._challengers else self._name
            cause = f"there is no image named {self._reference} here, and {name} refuses it{message}"
            login = f"run `docker login {name}`, which writes {credentials.path()}"
            return NotFound(cause, f"Check the name. If it is private, {login}.")
        when = f"in {delay:.0f} s" if (delay := retry_after(error.headers)) else "later"
        return BuildFailed(f"{self._name} answered {error.code}{message}", f"Try again {when}, or set registry_mirror.")

    def _follow(
        self,
        url: str,
        headers: Mapping[str, str],
        own: dict[Origin, str | None] | None = None,
        form: bytes | None = None,
    ) -> Any:
        """Send a request, following redirects and answering challenges.

        A request for a token brings its `own` authorization instead, and answers no challenge.
        """
        authorizations = self._authorizations if own is None else own
        redirects, may_authenticate = 0, own is None
        try:
            while True:
                try:
                    return self._open(url, headers, authorizations.get(origin := _origin(url)), form)
                except HTTPError as error:
                    self._has_answered = True
                    status, reply = error.code, error.headers
                    if not (may_authenticate if status == 401 else status in _REDIRECTS and "Location" in reply):
                        raise
                    error.close()
                if status == 401:
                    self._challengers.add(url)
                    authorizations[origin] = self._authenticate(url, reply.get_all("WWW-Authenticate", []))
                    may_authenticate = False
                    continue
                url = urljoin(url, quote(reply["Location"].strip(), string.punctuation, "latin-1"))
                if (redirects := redirects + 1) > _MAX_REDIRECTS or urlsplit(url).scheme not in ("http", "https"):
                    cause = f"{self._name} redirects in a loop, or to a URL that is not HTTP"
                    raise BuildFailed(cause, "Check the registry, and any proxy in front of it.")
                form = form if status in (307, 308) and _origin(url) == origin else None  # It has a secret.
                may_authenticate = own is None
        except ssl.SSLError:  # A certificate's error is a ValueError too.
            raise
        except ValueError:
            raise BuildFailed(f"{self._name} gave an invalid URL or token", "Try again later.") from None

    def _open(self, url: str, headers: Mapping[str, str], authorization: str | None, form: bytes | None) -> Any:
        own = {"User-Agent": "fumehood"} | ({"Authorization": authorization} if authorization else {})
        return self._opener.open(urllib.request.Request(url, form, {**own, **headers}), timeout=_TIMEOUT)

    def _name_of(self, url: str) -> str:
        """Return the key under which the credentials for a URL's registry are saved."""
        if (name := urlsplit(url).netloc.lower()) == urlsplit(self._url).netloc.lower():
            return self._name
        return DEFAULT_REGISTRY if name == f"registry-1.{DEFAULT_REGISTRY}" else name

    def _login_for(self, name: str) -> credentials.Credentials | None:
        """A tenant never gets the host's credentials."""
        if not self._is_tenant:
            return credentials.find(name)
        return credentials.Credentials(*self._logins[name]) if name in self._logins else None

    def _authenticate(self, url: str, offered: list[str]) -> str | None:
        """Answer the challenge of `url`. The target of a redirect gets only the credentials that are saved for it."""
        name = self._name_of(url)
        allows_http = self._allows_http if name == self._name else addresses.is_loopback(name) or name in self._insecure
        login = self._login_for(name) if allows_http or url.startswith("https://") else None
        basic = login.basic if login else None
        if (bearer := challenges(offered).get("bearer")) is None:
            return basic
        realm = bearer.get("realm", "")
        if not realm.startswith("https://") and not (allows_http and realm.startswith("http://")):
            raise BuildFailed(f"{name} wants a token from a server with no TLS", "Put it in insecure_registries.")
        # A redirect may have led to another repository.
        path = re.fullmatch(r"/v2/(.+)/(?:manifests|blobs)/[^/]+", urlsplit(url).path)
        scope = bearer.get("scope") or f"repository:{path[1] if path else self._reference.repository}:pull"
        query = {"service": bearer.get("service", ""), "scope": scope}
        if login and login.is_refresh_token:
            query |= {"grant_type": "refresh_token", "refresh_token": login.secret, "client_id": "fumehood"}
            reply = self._follow(realm, {}, {}, urlencode(query).encode())
        else:
            fields = urlencode({**query, "scope": scope.split()}, doseq=True)
            reply = self._follow(f"{realm}{'&' if '?' in realm else '?'}{fields}", {}, {_origin(realm): basic})
        with reply, suppress(ValueError, AttributeError, RecursionError):
            body = json.loads(reply.read(_MAX_REPLY))
            if token := body.get("token") or body.get("access_token"):
                return f"Bearer {token}"
        raise BuildFailed(f"the token service of {name} gave no token", "Try again later.")


def _origin(url: str) -> Origin:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
