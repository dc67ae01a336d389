"""Debian's docker-registry on loopback, a token service for it, and a proxy that injects faults."""

import base64
import datetime
import http.client
import json
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.helpers.oci import skopeo_copy, tool
from tests.support import reserved_port, wait_until

USER, PASSWORD = "reader", "pass:wörd 1"
AUTH = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


@contextmanager
def registry(directory, auth, tls=None):
    """Start a registry and yield its address. Registries that share a directory have the same images."""
    with reserved_port() as port:
        storage = {"filesystem": {"rootdirectory": str(directory / "data")}}
        listening = {"addr": f"127.0.0.1:{port}", **({"tls": tls} if tls else {})}
        settings = directory / f"{port}.yml"
        settings.write_text(json.dumps({"version": 0.1, "storage": storage, "http": listening, "auth": auth}))
        # The registry is detached, because the tests check that they leave no child. It exits when its pipe closes.
        script = 'exec 3<&0; (docker-registry serve "$0" & read _ <&3; kill $!) >"$0.log" 2>&1 &'
        with subprocess.Popen(["sh", "-c", script, settings], stdin=subprocess.PIPE) as starter:
            starter.wait()
            wait_until(lambda: _is_listening(port))
            yield f"127.0.0.1:{port}"


def _is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def passwords(directory):
    tool("htpasswd", "-Bbc", "-C", "4", directory / "passwords", USER, PASSWORD)
    return {"htpasswd": {"realm": "tests", "path": str(directory / "passwords")}}


def push(source, name, *flags):
    skopeo_copy(source, f"docker://{name}", "--dest-tls-verify=false", f"--dest-creds={USER}:{PASSWORD}", *flags)


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def answer(self, status, body=b"", headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            for each in value if isinstance(value, list) else [value]:
                self.send_header(name, each)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)


@contextmanager
def _serving(handle):
    with ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"do_GET": handle})) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def tokens(directory):
    """Yield a registry's `auth`. Anyone may pull from `library/`, and only the user from elsewhere."""
    key = rsa.generate_private_key(65537, 2048)
    name, now = x509.Name.from_rfc4514_string("CN=tokens"), datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = certificate.sign(key, hashes.SHA256())
    (directory / "tokens.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    chain = [base64.b64encode(certificate.public_bytes(serialization.Encoding.DER)).decode()]

    def encode(data):
        return base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).rstrip(b"=")

    def handle(request):
        query = parse_qs(urlsplit(request.path).query)
        kind, repository, actions = query["scope"][0].split(":")
        may = repository.startswith("library/") or request.headers["Authorization"] == f"Basic {AUTH}"
        access = [{"type": kind, "name": repository, "actions": [actions] if may else []}]
        claims = {"iss": "tests", "aud": query["service"][0], "exp": int(time.time()) + 600, "access": access}
        signed = encode({"alg": "RS256", "typ": "JWT", "x5c": chain}) + b"." + encode(claims)
        token = signed + b"." + encode(key.sign(signed, padding.PKCS1v15(), hashes.SHA256()))
        request.answer(200, json.dumps({"token": token.decode()}).encode())

    with _serving(handle) as address:
        own = {"service": "registry", "issuer": "tests", "rootcertbundle": str(directory / "tokens.pem")}
        yield {"token": {"realm": f"http://{address}/token", **own}}


def faulty_proxy(upstream, tamper):
    """Start a proxy. `tamper(request, status, body, headers)` returns the status, body and headers to send."""

    def handle(request):
        connection = http.client.HTTPConnection(upstream)
        connection.request("GET", request.path, headers=dict(request.headers))
        with connection.getresponse() as reply:
            answer = reply.status, reply.read(), dict(reply.headers)
        connection.close()
        request.answer(*tamper(request, *answer))

    return _serving(handle)
