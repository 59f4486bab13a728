"""When the certificates that a connection depends on run out."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tes_mqtt.transport.endpoint import Endpoint

RENEW_AHEAD = timedelta(days=60)


def own_expiry(endpoint: Endpoint) -> dict[str, datetime]:
    """Of the `client` certificate and the `authority`'s, as far as the endpoint has them."""
    if not endpoint.tls:
        return {}
    # A client's file starts with its own certificate. Of several authorities, one is enough.
    client, authorities = _ends(endpoint.certificate_file), _ends(endpoint.ca_file)
    return ({"client": client[0]} if client else {}) | (
        {"authority": max(authorities)} if authorities else {}
    )


def peer_expiry(connection: object) -> datetime | None:
    certificate = connection.getpeercert() if isinstance(connection, ssl.SSLSocket) else None
    if not certificate:
        return None
    return datetime.fromtimestamp(ssl.cert_time_to_seconds(str(certificate["notAfter"])), UTC)


def explain(endpoint: Endpoint, problem: str) -> str:
    """A broker just hangs up on an expired certificate, and OpenSSL does not say whose has expired."""
    files = {"client": endpoint.certificate_file, "authority": endpoint.ca_file}
    for name, ends in own_expiry(endpoint).items():
        if ends < datetime.now(UTC):
            return f"the certificate in {files[name]} expired on {ends:%Y-%m-%d}"
    if "certificate has expired" in problem:
        return "the broker's certificate has expired, or this host's clock is ahead"
    return problem


def _ends(path: Path | None) -> list[datetime]:
    from cryptography import x509  # Only a market with TLS pays for loading it.

    with suppress(OSError, ValueError, x509.InvalidVersion):  # Connecting names what is wrong with the file.
        if path:
            return [each.not_valid_after_utc for each in x509.load_pem_x509_certificates(path.read_bytes())]
    return []
