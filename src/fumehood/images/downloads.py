"""Download the file that a Dockerfile's `ADD` names, under the build's network rules."""

import base64
import email.utils
import hashlib
import http.client
import posixpath
import re
import ssl
import string
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import URLError
from urllib.parse import quote, unquote, urljoin, urlsplit

from fumehood._util import progress
from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images import gc
from fumehood.images.files.tree import CHUNK_SIZE, Tree, regular_file
from fumehood.images.oci.egress import TenantHandler
from fumehood.model import text
from fumehood.model.errors import AccessDenied, BuildFailed, LimitExceeded, Unsupported
from fumehood.model.policy import Network, addresses
from fumehood.storage.store import Record, Store, Tenancy

_FILE = "download"
_TIMEOUT, _MAX_URL = 30, 8192
_REDIRECTS, _MAX_REDIRECTS = (301, 302, 303, 307, 308), 10
_DIGITS = {"sha256": 64, "sha384": 96, "sha512": 128}


class Download(NamedTuple):
    url: str
    checksum: str


def is_url(word: str) -> bool:
    return bool(re.match(r"\w+://|git@", word))


def checked(url: str, checksum: str) -> Download:
    """Raise an error unless this is something that can be downloaded."""
    if len(url) > _MAX_URL:
        raise ValueError(f"the URL has more than {_MAX_URL} characters")
    parts = urlsplit(url)
    if url.startswith("git@") or parts.scheme in ("git", "ssh") or parts.path.endswith(".git"):
        raise Unsupported("ADD from a Git repository is not supported", "Clone it with RUN, or ADD an archive's URL.")
    if parts.scheme not in ("http", "https"):
        raise Unsupported(f"ADD from {parts.scheme:.40}:// is not supported", "Use http:// or https://.")
    if not parts.hostname or parts.port == 0:
        raise ValueError("the URL has no host")
    algorithm, _, digits = checksum.partition(":")
    if checksum and not (algorithm in _DIGITS and re.fullmatch(f"[0-9a-f]{{{_DIGITS[algorithm]}}}", digits)):
        raise ValueError("--checksum must be sha256:, sha384: or sha512:, and then the digest in lowercase hexadecimal")
    return Download(url, checksum)


async def fetch(store: Store, wanted: Download, network: Network, host: HostConfig) -> Tree:
    """Return a tree that has only the file. One with a checksum is downloaded once, and any other every time."""

    async def download(directory: Path) -> Record:
        work = _Transfer(wanted, network, host, directory / _FILE).run
        return {"mtime": await progress.working(f"Downloading {_shown(wanted.url)}", work)}

    key = hashlib.sha256(ascii(("download", *wanted)).encode()).hexdigest()[:32]
    entry = await (store.ensure if wanted.checksum else store.put)(gc.LAYERS, key, download)
    gc.touch(entry)
    name = posixpath.basename(unquote(urlsplit(wanted.url).path).rstrip("/"))
    node = (tree := Tree()).put(
        ("__unnamed__" if name in ("", ".", "..") else name,), regular_file(entry.path / _FILE, entry.record["mtime"])
    )
    node.mode &= ~0o077
    return tree


def _shown(url: str) -> str:
    """Leave out the password and the query, which may have come from a variable."""
    parts = urlsplit(url)
    return text.printable(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"[:200])


class _Transfer:
    """One download. This blocks."""

    def __init__(self, wanted: Download, network: Network, host: HostConfig, path: Path) -> None:
        self._wanted, self._network, self._host, self._path = wanted, network, host, path
        self._started = time.monotonic()

    def run(self, gauge: Gauge) -> int:
        """Save the file, and return its modification time."""
        try:
            with self._follow(gauge) as reply:
                self._save(reply, gauge)
                with suppress(ValueError, TypeError, OverflowError):
                    changed = email.utils.parsedate_to_datetime(reply.headers["Last-Modified"]).timestamp()
                    return min(max(0, int(changed)), 2**32 - 1)
                return 0
        except (URLError, http.client.HTTPException, ConnectionError, TimeoutError, ssl.SSLError) as error:
            reason = error.reason if isinstance(error, URLError) else error
            if isinstance(reason, ssl.SSLCertVerificationError):
                raise self._failure(reason.verify_message, "Name its authority in SSL_CERT_FILE.") from None
            # The text of `InvalidURL` has the whole URL.
            raise self._failure("a URL is invalid" if isinstance(error, http.client.InvalidURL) else reason) from None

    def _failure(self, reason: object, hint: str = "Check the URL and the network.") -> BuildFailed:
        return BuildFailed(f"cannot download {_shown(self._wanted.url)}: {text.printable(str(reason)[:200])}", hint)

    def _follow(self, gauge: Gauge) -> Any:
        url = quote(self._wanted.url, string.punctuation, errors="surrogateescape")
        for _ in range(_MAX_REDIRECTS + 1):
            if 200 <= (reply := self._open(url, gauge)).status < 300:
                return reply
            reply.close()
            if reply.status not in _REDIRECTS or "Location" not in reply.headers:
                raise self._failure(f"the server answered {reply.status}")
            # Only a relative location keeps the URL's password, so no other host gets it.
            url = urljoin(url, quote(reply.headers["Location"].strip(), string.punctuation, "latin-1"))
            if urlsplit(url).scheme not in ("http", "https"):
                raise self._failure("it redirects to a URL that is not HTTP")
        raise self._failure(f"it redirects more than {_MAX_REDIRECTS} times")

    def _check_time(self, gauge: Gauge) -> None:
        gauge.advance(0)
        if time.monotonic() - self._started > self._host.build_timeout:
            raise self._failure(f"it took over {self._host.build_timeout:g} s", "Raise build_timeout.")

    def _open(self, url: str, gauge: Gauge) -> Any:
        parts, headers = urlsplit(url), {"User-Agent": "fumehood"}
        login, _, place = parts.netloc.rpartition("@")
        if login:
            pair = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        # The default opener would follow redirects by itself, even to a file or to FTP.
        opener, rules = urllib.request.OpenerDirector(), self._network
        opener.add_handler(urllib.request.ProxyHandler({} if addresses.is_loopback(place) else None))
        tenancy = Tenancy(None, allow=tuple(rules.allow), deny=tuple(rules.deny))
        opener.add_handler(TenantHandler(tenancy, None, lambda: self._check_time(gauge)))
        opener.add_handler(urllib.request.UnknownHandler())
        try:
            request = urllib.request.Request(parts._replace(netloc=place).geturl(), headers=headers)
            return opener.open(request, timeout=_TIMEOUT)
        except AccessDenied:
            hint = "A build may reach what its network allows, which is build_allow by default."
            raise AccessDenied(f"the build's network rules refuse {text.printable(place[:200])}", hint) from None

    def _save(self, reply: Any, gauge: Gauge) -> None:
        algorithm, most = self._wanted.checksum.partition(":")[0] or "sha256", self._host.max_image_bytes
        digest, rate = hashlib.new(algorithm), self._network.max_bytes_per_second
        gauge.expect(reply.length or 0)
        with self._path.open("wb") as file:
            while max(gauge.total, gauge.done) <= most and (data := reply.read1(CHUNK_SIZE)):
                gauge.advance(len(data))
                digest.update(data)
                file.write(data)
                if rate:
                    gauge.pause(max(0, gauge.done / rate - (time.monotonic() - self._started)))
        if max(gauge.total, gauge.done) > most:
            cause = f"{_shown(self._wanted.url)} is over {text.format_size(most)}"
            raise LimitExceeded(cause, "Raise max_image_bytes.")
        if gauge.done < gauge.total:
            raise self._failure("the connection closed before the end of the file", "Try again.")
        if self._wanted.checksum not in ("", found := f"{algorithm}:{digest.hexdigest()}"):
            cause = f"{_shown(self._wanted.url)} has the checksum {found}, not {self._wanted.checksum}"
            raise BuildFailed(cause, "If the file was meant to change, update --checksum.")
