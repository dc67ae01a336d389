"""The `trust` request, which merges the image's CA certificates with those on standard input into one bundle."""

import os

from fumehood.guest.users import User
from fumehood.wire.frames import Message

_IMAGE_BUNDLES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem")
_BEGIN, _END = b"-----BEGIN CERTIFICATE-----", b"-----END CERTIFICATE-----"
_MAX_BYTES = 1 << 20


def write(request: Message, user: User) -> None:
    with open(0, "rb") as stdin:
        text = stdin.read()
    if image_bundle := next(filter(os.path.isfile, _IMAGE_BUNDLES), None):
        with open(image_bundle, "rb") as file:
            text += file.read(_MAX_BYTES)
    # Remove duplicates, since every TLS client parses the whole bundle.
    bodies = {b"".join(body.split()): body for body in (part.partition(_END)[0] for part in text.split(_BEGIN)[1:])}
    temporary = f"{request['path']}.{os.urandom(4).hex()}"
    with open(temporary, "xb") as output:
        output.write(b"".join(_BEGIN + body + _END + b"\n" for body in bodies.values()))
        os.fchmod(output.fileno(), 0o644)
    os.rename(temporary, request["path"])
    with open(request["for_apt"], "w") as apt_config:  # Before version 3, apt reads no variable for a CA bundle.
        apt_config.write(f'Acquire::https::CaInfo "{request["path"]}";\n')
        os.fchmod(apt_config.fileno(), 0o644)
