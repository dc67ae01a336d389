"""The gateway's certificate authority. Only sandboxes with secrets trust it, and its key never enters a sandbox.

It is kept in the store, so that a process in a snapshot, which has already loaded it, keeps trusting it.
"""

import datetime
import functools
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

from fumehood._util import syscalls
from fumehood.model.policy.addresses import Host
from fumehood.storage.store import Record, Store

_KIND, _NAME = "authorities", "gateway"
_KEY, _CERTIFICATE = "key.pem", "certificate.pem"
_SUBJECT = x509.Name.from_rfc4514_string("CN=fumehood gateway")
_DAY = datetime.timedelta(days=1)
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


class Authority:
    def __init__(self, directory: Path) -> None:
        key = load_pem_private_key((directory / _KEY).read_bytes(), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._key = key
        self.pem = (directory / _CERTIFICATE).read_text()
        self._context = functools.lru_cache(maxsize=64)(self._make_context)

    def context_for(self, host: Host) -> ssl.SSLContext:
        return self._context(host, datetime.date.today())

    def _make_context(self, host: Host, _day: datetime.date) -> ssl.SSLContext:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.DNSName(host) if isinstance(host, str) else x509.IPAddress(host)
        certificate = (
            _certificate_builder(x509.Name.from_rfc4514_string("O=fumehood"), key, 30 * _DAY)
            .add_extension(x509.SubjectAlternativeName([name]), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
        )
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.set_alpn_protocols(["http/1.1"])
        with open(syscalls.memfd_create("certificate"), "wb", buffering=0) as file:  # `ssl` reads only from a path.
            file.write(_key_pem(key) + _signed(certificate, self._key))
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context


async def ensure(store: Store) -> Authority:
    async def build(directory: Path) -> Record:
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _certificate_builder(_SUBJECT, key, 20 * 365 * _DAY)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_SIGNS_CERTIFICATES, critical=True)
        )
        (directory / _KEY).write_bytes(_key_pem(key))
        (directory / _CERTIFICATE).write_bytes(_signed(certificate, key))
        return {}

    entry = await store.ensure(_KIND, _NAME, build)
    with store.explaining_errors():
        return Authority(entry.path)


def _certificate_builder(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, lifetime: datetime.timedelta
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return (
        x509.CertificateBuilder()
        .issuer_name(_SUBJECT)
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _DAY)
        .not_valid_after(now + lifetime)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(certificate: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey) -> bytes:
    return certificate.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
