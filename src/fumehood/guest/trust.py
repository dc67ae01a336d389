"""What a helper process does to make one file of the image's certificate authorities and those on standard input."""

import os

from fumehood.guest.users import User
from fumehood.wire.frames import Message

_OF_THE_IMAGE = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem")
_BEGIN, _END = b"-----BEGIN CERTIFICATE-----", b"-----END CERTIFICATE-----"
_MAX_BYTES = 1 << 20


def write(request: Message, user: User) -> None:
    with open(0, "rb") as given:
        text = given.read()
    if own := next(filter(os.path.isfile, _OF_THE_IMAGE), None):
        with open(own, "rb") as file:
            text += file.read(_MAX_BYTES)
    # Each goes in once, since every program that speaks TLS parses them all.
    bodies = {b"".join(body.split()): body for body in (part.partition(_END)[0] for part in text.split(_BEGIN)[1:])}
    fresh = f"{request['path']}.{os.urandom(4).hex()}"
    with open(fresh, "xb") as output:
        output.write(b"".join(_BEGIN + body + _END + b"\n" for body in bodies.values()))
        os.fchmod(output.fileno(), 0o644)
    os.rename(fresh, request["path"])
    with open(request["for_apt"], "w") as settings:  # Before version 3, no variable names authorities to apt.
        settings.write(f'Acquire::https::CaInfo "{request["path"]}";\n')
        os.fchmod(settings.fileno(), 0o644)
