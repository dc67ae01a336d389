"""Putting secrets into requests, and keeping them out of replies."""

import base64
import binascii
import re
import string
from collections.abc import Iterable, Sequence

from fumehood.model.policy import Secret, Stamp

Headers = list[tuple[bytes, bytes]]

_TOKEN_CHARACTERS = (string.ascii_letters + string.digits + "-_.~+/=").encode()
# With these a reply would be compressed, and so could not be read.
_UNWANTED = (b"accept-encoding", b"te", b"sec-websocket-extensions")


def put_in(headers: Headers, secrets: Sequence[Secret]) -> tuple[Headers, set[bytes]]:
    """The headers with the real values, and the other forms in which those now go out."""
    stamped = {each.header.lower().encode(): each.value.encode() for each in secrets if isinstance(each, Stamp)}
    headers = [*(each for each in headers if each[0].lower() not in stamped), *stamped.items()]
    if not (values := {each.placeholder.encode(): each.value.encode() for each in secrets if type(each) is not Stamp}):
        return headers, set()
    placeholders = re.compile(b"|".join(map(re.escape, values)))
    forms = set()

    def fill(text: bytes) -> bytes:
        return placeholders.sub(lambda found: values[found[0]], text)

    def fill_header(name: bytes, value: bytes) -> bytes:
        scheme, _, credentials = value.partition(b" ")
        if name.lower() == b"authorization" and scheme.lower() == b"basic":  # As git and pip send a token.
            try:
                plain = base64.b64decode(credentials.strip(), validate=True)
            except binascii.Error:
                return fill(value)
            if placeholders.search(plain):
                forms.add(encoded := base64.b64encode(fill(plain)))
                return b"%s %s" % (scheme, encoded)
        return value if name.lower() in (b"host", b"content-length", b"transfer-encoding") else fill(value)

    return [(name, fill_header(name, value)) for name, value in headers], forms


def asking_for_plain_replies(headers: Headers) -> Headers:
    return [*(each for each in headers if each[0].lower() not in _UNWANTED), (b"Accept-Encoding", b"identity")]


class Mask:
    """Stars out values, keeping every length. Called with each piece of a stream, and with no bytes at its end."""

    def __init__(self, values: Iterable[bytes]) -> None:
        self._values = sorted(values, key=len, reverse=True)
        self._characters = _TOKEN_CHARACTERS + b"".join(self._values)
        self._held = b""

    def whole(self, data: bytes) -> bytes:
        for value in self._values:
            data = data.replace(value, b"*" * len(value))
        return data

    def __call__(self, data: bytes) -> bytes:
        pending = self._held + data
        masked = self.whole(pending)
        # All that might be the start of any token waits. Holding only what starts this one would let it be guessed.
        tail = pending[max(0, len(pending) - len(self._values[0]) + 1) :] if data else b""
        cut = len(pending) - (len(tail) - len(tail.rstrip(self._characters)))
        for value in self._values:  # One that lies across the cut waits whole.
            across = pending.find(value, max(0, cut - len(value) + 1), cut + len(value) - 1)
            cut = cut if across < 0 else across
        self._held = pending[cut:]
        return masked[:cut]


class FrameMask:
    """The same for a WebSocket from its server, where nothing may wait past the end of a frame."""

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
