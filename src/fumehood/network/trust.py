"""The certificate authorities that the host trusts. Both the gateway and the guest verify servers against them."""

import os
import re
import ssl
from pathlib import Path

from fumehood.model import text
from fumehood.model.caching import cached_property
from fumehood.model.errors import InvalidInput

MAX_BYTES = 2 << 20

_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")
# A Python that bundles its own OpenSSL may have a default path that does not exist on this system.
_SYSTEM_FILES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt")
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]+)-----END CERTIFICATE-----")
_HASHED_NAME = "[0-9a-f]" * 8 + ".[0-9]"


class Trust:
    """The authorities that the host's environment variables name when this is created."""

    def __init__(self) -> None:
        files = [Path(value) for name in _VARIABLES if (value := os.environ.get(name))]
        if not os.environ.get("SSL_CERT_FILE"):
            system = (ssl.get_default_verify_paths().openssl_cafile, *_SYSTEM_FILES)
            files += [Path(each) for each in system if os.path.isfile(each)][:1]
        directories = filter(None, os.environ.get("SSL_CERT_DIR", "").split(":"))
        for directory in [*directories, *(str(path) for path in files if path.is_dir())]:
            files += sorted(Path(directory).glob(_HASHED_NAME))
        # Copy only the certificates, since a bundle may contain a private key too.
        found = dict.fromkeys(body for path in dict.fromkeys(files) for body in _certificates(path))
        self.pem = "".join(f"-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n" for body in found)
        if len(self.pem) > MAX_BYTES:
            cause = f"the host's certificate authorities total {text.format_size(len(self.pem))}"
            raise InvalidInput(cause, f"The limit is {text.format_size(MAX_BYTES)}. Set SSL_CERT_FILE to fewer.")

    @cached_property
    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.set_alpn_protocols(["http/1.1"])
        if self.pem:
            context.load_verify_locations(cadata=self.pem)
        return context


def _certificates(path: Path) -> list[str]:
    try:
        data = path.read_bytes()
    except OSError:
        return []  # Ignore the file, as OpenSSL does. That can only make the gateway trust less.
    content = data.decode(text.marked_encoding(data) or "ascii", "replace")
    return ["\n".join(body.split()) for body in _CERTIFICATE.findall(content)]
