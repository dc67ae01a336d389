"""Injection of secrets into requests, and masking of them in responses."""

import base64
import binascii
import re
import string
from collections.abc import Iterable, Sequence

from fumehood.model.policy import HeaderSecret, Secret

Headers = list[tuple[bytes, bytes]]

_TOKEN_CHARACTERS = (string.ascii_letters + string.digits + "-_.~+/=").encode()
# These headers allow a compressed response, in which a secret could not be found.
_COMPRESSION_HEADERS = (b"accept-encoding", b"te", b"sec-websocket-extensions")


def inject(headers: Headers, secrets: Sequence[Secret]) -> tuple[Headers, set[bytes]]:
    """Return the headers with the real values in place, and any encoded forms of those values that they contain."""
    fixed = {each.header.lower().encode(): each.value.encode() for each in secrets if isinstance(each, HeaderSecret)}
    headers = [*(each for each in headers if each[0].lower() not in fixed), *fixed.items()]
    if not (
        values := {each.placeholder.encode(): each.value.encode() for each in secrets if type(each) is not HeaderSecret}
    ):
        return headers, set()
    placeholders = re.compile(b"|".join(map(re.escape, values)))
    encoded_values = set()

    def fill(text: bytes) -> bytes:
        return placeholders.sub(lambda found: values[found[0]], text)

    def fill_header(name: bytes, value: bytes) -> bytes:
        scheme, _, credentials = value.partition(b" ")
        if name.lower() == b"authorization" and scheme.lower() == b"basic":  # git and pip send tokens this way.
            try:
                plain = base64.b64decode(credentials.strip(), validate=True)
            except binascii.Error:
                return fill(value)
            if placeholders.search(plain):
                encoded_values.add(encoded := base64.b64encode(fill(plain)))
                return b"%s %s" % (scheme, encoded)
        return value if name.lower() in (b"host", b"content-length", b"transfer-encoding") else fill(value)

    return [(name, fill_header(name, value)) for name, value in headers], encoded_values


def without_compression(headers: Headers) -> Headers:
    others = [each for each in headers if each[0].lower() not in _COMPRESSION_HEADERS]
    return [*others, (b"Accept-Encoding", b"identity")]


class Mask:
    """Replaces secrets with as many asterisks. Call it with each chunk of a stream, and with `b""` at the end."""

    def __init__(self, values: Iterable[bytes]) -> None:
        self._values = sorted(values, key=len, reverse=True)
        self._characters = _TOKEN_CHARACTERS + b"".join(self._values)
        self._pending_tail = b""

    def apply(self, data: bytes) -> bytes:
        for value in self._values:
            data = data.replace(value, b"*" * len(value))
        return data

    def __call__(self, data: bytes) -> bytes:
        pending = self._pending_tail + data
        masked = self.apply(pending)
        # Hold back anything that could start any token. Holding back only this secret's prefixes would reveal it.
        tail = pending[max(0, len(pending) - len(self._values[0]) + 1) :] if data else b""
        cut = len(pending) - (len(tail) - len(tail.rstrip(self._characters)))
        for value in self._values:  # A secret that spans the cut is held back whole.
            across = pending.find(value, max(0, cut - len(value) + 1), cut + len(value) - 1)
            cut = cut if across < 0 else across
        self._pending_tail = pending[cut:]
        return masked[:cut]


class FrameMask:
    """Applies a `Mask` to a server's WebSocket frames, holding nothing back past the end of a frame."""

    def __init__(self, mask: Mask) -> None:
        self._mask = mask
        self._header = b""
        self._left = 0

    def __call__(self, data: bytes) -> bytes:
        pieces, at = [], 0
        while at < len(data):
            if self._left:
                payload = data[at : at + self._left]
                at, self._left = at + len(payload), self._left - len(payload)
                pieces += [self._mask(payload), b"" if self._left else self._mask(b"")]
            else:
                pieces.append(data[at : at + 1])
                self._add_to_header(pieces[-1])
                at += 1
        return b"".join(pieces)

    def _add_to_header(self, byte: bytes) -> None:
        self._header += byte
        length = self._header[1] & 0x7F if len(self._header) > 1 else 0
        if len(self._header) == {126: 4, 127: 10}.get(length, 2):
            self._header, self._left = b"", int.from_bytes(self._header[2:]) if length >= 126 else length
