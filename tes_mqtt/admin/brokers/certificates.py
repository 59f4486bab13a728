"""X.509 for the brokers and their clients. It guards the broker only: messages carry their own signatures."""

import ipaddress
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from tes_mqtt.errors import UserError
from tes_mqtt.storage.files import read_file, write_file

TLS_FOLDER = "tls"
CA_FILE = "tls/ca.pem"
CA_KEY_FILE = "tls/ca.key"
CRL_FILE = "tls/crl.pem"
MAX_PEM_BYTES = 1 << 20

BACKDATED = timedelta(days=730)  # A Pi has no clock of its own, and may boot far in the past.
_LIFE = timedelta(days=5 * 365)
_AUTHORITY_LIFE = timedelta(days=30 * 365)
_PEM = serialization.Encoding.PEM

TlsKey = ec.EllipticCurvePrivateKey
TlsPublicKey = ec.EllipticCurvePublicKey


def new_key() -> TlsKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: TlsKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(_PEM)


def read_key(path: Path) -> TlsKey:
    try:
        key = serialization.load_pem_private_key(read_file(path, MAX_PEM_BYTES), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, TlsKey):
        raise UserError(f"{path}: holds no private key as tes-mqtt writes it")
    return key


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read_file(path, MAX_PEM_BYTES))
    except (ValueError, x509.InvalidVersion):
        raise UserError(f"{path}: holds no certificate in PEM form") from None


def write_identity(path: Path, certificate: x509.Certificate, key: TlsKey, *, durable: bool = True) -> None:
    """One file, so that a reconnection never finds a new certificate beside an old key."""
    write_file(path, certificate_pem(certificate) + key_pem(key), private=True, durable=durable)


def signing_request(key: TlsKey, common_name: str) -> bytes:
    """It is dated, so that the registrar can tell a request from the newer one that replaced its key."""
    builder = x509.CertificateSigningRequestBuilder(_name(common_name))
    dated = builder.add_attribute(x509.oid.AttributeOID.UNSTRUCTURED_NAME, b"%d" % (time.time_ns() // 1000))
    return dated.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)


def requested_at(data: bytes) -> int:
    """Microseconds since 1970 by the asker's clock, or 0 for a request that is not dated."""
    attributes = x509.load_der_x509_csr(data).attributes
    dates = [each.value for each in attributes if each.oid == x509.oid.AttributeOID.UNSTRUCTURED_NAME]
    return int(dates[0][:19]) if dates else 0


def requested_key(data: bytes, common_name: str) -> TlsPublicKey:
    """Only the key is taken from a request. Raises ValueError unless its holder asked for this name."""
    request = x509.load_der_x509_csr(data)
    key = request.public_key()
    if not isinstance(key, TlsPublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise ValueError("not a P-256 key")
    if not request.is_signature_valid or request.subject != _name(common_name):
        raise ValueError("no proof of possession")
    return key


class Authority:
    def __init__(self, certificate: x509.Certificate, key: TlsKey) -> None:
        self.certificate = certificate
        self.pem = certificate_pem(certificate)
        self._key = key
        self._identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())

    @classmethod
    def create(cls, market: str) -> Self:
        key, name = new_key(), _name(f"tes-mqtt CA {market}"[:64])
        builder = _builder(name, name, key.public_key(), datetime.now(UTC) + _AUTHORITY_LIFE, is_ca=True)
        return cls(builder.sign(key, hashes.SHA256()), key)

    @classmethod
    def read(cls, folder: Path) -> Self:
        certificate, key = read_certificates(folder / CA_FILE)[0], read_key(folder / CA_KEY_FILE)
        if certificate.public_key() != key.public_key():
            raise UserError(f"{folder / CA_KEY_FILE} is not the key of {folder / CA_FILE}")
        return cls(certificate, key)

    def write(self, folder: Path) -> None:
        (folder / TLS_FOLDER).mkdir()
        write_file(folder / CA_FILE, self.pem)
        write_file(folder / CA_KEY_FILE, key_pem(self._key), private=True)

    def issue(self, common_name: str, key: TlsPublicKey, hosts: Sequence[str] = ()) -> x509.Certificate:
        """A server's certificate if it has hosts, and otherwise a client's. Neither can act as the other."""
        ends = min(datetime.now(UTC) + _LIFE, self.certificate.not_valid_after_utc)
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = (
            _builder(_name(common_name), self.certificate.subject, key, ends, is_ca=False)
            .add_extension(self._identifier, critical=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        )
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(_hosts(hosts)), critical=False)
        return builder.sign(self._key, hashes.SHA256())

    def revocation_list(self, revoked: Mapping[int, datetime], number: int) -> bytes:
        """It lasts as long as the authority, because a broker with an expired list refuses everyone."""
        # OpenSSL keeps every list that a reload gave it and goes by the latest date, so the number sets it.
        dated = self.certificate.not_valid_before_utc + timedelta(seconds=number)
        entries = [
            x509.RevokedCertificateBuilder(serial, when).build() for serial, when in sorted(revoked.items())
        ]
        return (
            x509.CertificateRevocationListBuilder(
                self.certificate.subject, dated, self.certificate.not_valid_after_utc, [], entries
            )
            .add_extension(self._identifier, critical=False)
            .add_extension(x509.CRLNumber(number), critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(_PEM)
        )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _hosts(hosts: Iterable[str]) -> list[x509.GeneralName]:
    names: list[x509.GeneralName] = []
    for host in hosts:
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            names.append(x509.DNSName(host))
    return names


def _builder(
    subject: x509.Name, issuer: x509.Name, key: TlsPublicKey, ends: datetime, *, is_ca: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(
            issuer, subject, key, x509.random_serial_number(), datetime.now(UTC) - BACKDATED, ends
        )
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
