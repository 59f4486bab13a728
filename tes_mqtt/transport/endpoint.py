"""Where a broker is, and how to prove oneself to it."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from tes_mqtt.errors import UserError

PASSWORD_VARIABLE = "TES_MQTT_PASSWORD"

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None  # None trusts the system's authorities.
    certificate_file: Path | None = None
    key_file: Path | None = None  # None if the key is in the certificate's file.
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_url(cls, url: str) -> Self:
        """Add credentials with `dataclasses.replace`."""
        if "@" in url:
            raise UserError(
                "a broker URL must not hold a user name or password, since others can see it; "
                "give the user name as a setting and the password in a file or the environment"
            )
        try:
            parts = urlsplit(url)
            port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except (KeyError, ValueError):
            host = ""
        if not host or not port or parts.scheme not in _DEFAULT_PORTS or parts.path.strip("/") or parts.query:
            raise UserError(f"{url!r} is not a broker URL; write mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
        return cls(host, port, tls=parts.scheme == "mqtts")

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def tls_context(self) -> ssl.SSLContext:
        reading = self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.certificate_file:
                reading = self.certificate_file
                context.load_cert_chain(self.certificate_file, self.key_file, password="")
        except OSError as error:
            raise UserError(f"{reading}: cannot be used for TLS: {error.strerror or error}") from None
        return context


def read_password(file: Path | None, variable: str | None) -> str | None:
    if file is not None:
        try:
            return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
            raise UserError(f"{file}: cannot read the password: {cause}") from None
    if variable is not None and variable not in os.environ:
        raise UserError(f"the environment variable {variable}, which should hold the password, is not set")
    return None if variable is None else os.environ[variable]
