"""settings.toml: who a folder's participant is, and where its broker is."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from tes_mqtt.crypto.signatures import Algorithm, VerifyKey
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.timekeeping import DEFAULT_HOLD_MS
from tes_mqtt.protocol.wire.encoding import is_id
from tes_mqtt.storage.amounts import Kilowatts as Kilowatts
from tes_mqtt.storage.amounts import PricePerKwh as PricePerKwh
from tes_mqtt.storage.feeder_settings import FeederSettings as FeederSettings
from tes_mqtt.transport.endpoint import Endpoint, read_password

FORMAT = 1
ID_RULE = "1 to 64 letters, digits, - and _"

RoleName = Literal["registrar", "coordinator", "aggregator", "device"]


def _check_id(text: str) -> str:
    if not is_id(text):
        raise ValueError(f"must be {ID_RULE}")
    return text


def _check_url(url: str) -> str:
    try:
        Endpoint.from_url(url)
    except UserError as error:
        raise ValueError(str(error)) from None
    return url


def key_to_text(key: VerifyKey) -> str:
    return f"{key.algorithm}:{key.data.hex()}"


def key_from_text(text: str) -> VerifyKey:
    algorithm, _, data = text.partition(":")
    try:
        return VerifyKey(Algorithm(algorithm), bytes.fromhex(data)).check()
    except ValueError:
        raise ValueError("not a public key as `init` writes it") from None


Name = Annotated[str, AfterValidator(_check_id)]


class Versioned(Settings):
    format: Literal[1] = 1

    @model_validator(mode="before")
    @classmethod
    def _not_newer(cls, data: Any) -> Any:
        # Before anything else, so that a newer file is not blamed for keys that this release lacks.
        if isinstance(data, dict) and isinstance(data.get("format"), int) and data["format"] > FORMAT:
            raise ValueError(f"format {data['format']} is newer than this release reads; upgrade tes-mqtt")
        return data


class BrokerSettings(Settings):
    """Paths are relative to the participant's folder."""

    url: Annotated[str, AfterValidator(_check_url)]
    ca_file: Path | None = None
    certificate_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None

    def endpoint(self, folder: Path) -> Endpoint:
        def inside(path: Path | None) -> Path | None:
            return None if path is None else folder / path

        return dataclasses.replace(
            Endpoint.from_url(self.url),
            ca_file=inside(self.ca_file),
            certificate_file=inside(self.certificate_file),
            key_file=inside(self.key_file),
            username=self.username,
            password=read_password(inside(self.password_file), self.password_env),
        )


class ParticipantSettings(Versioned):
    role: RoleName
    market: Name
    name: Name
    registrar: Annotated[str, AfterValidator(lambda text: key_to_text(key_from_text(text)))]
    broker: BrokerSettings
    # A device's.
    side: Side | None = None
    aggregator: Name | None = None
    bidder: dict[str, Any] | None = None
    clock: Literal["auto", "synchronised", "unsynchronised"] = "auto"
    # The coordinator's.
    feeder: FeederSettings | None = None
    clock_hold_seconds: Annotated[int, Field(ge=1)] = DEFAULT_HOLD_MS // 1000

    @model_validator(mode="after")
    def _fits_role(self) -> Self:
        for key in ("side", "aggregator", "bidder"):
            if (getattr(self, key) is None) == (self.role == "device"):
                raise ValueError(f"a device needs `{key}`, and no other role has it")
        if self.feeder and self.role != "coordinator":
            raise ValueError("only the coordinator has a [feeder] table")
        return self
