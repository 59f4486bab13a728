"""Flags that several commands share."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from tes_mqtt.errors import UserError
from tes_mqtt.transport.endpoint import PASSWORD_VARIABLE

if TYPE_CHECKING:
    from pydantic import BaseModel

    from tes_mqtt.transport.endpoint import Endpoint

M = TypeVar("M", bound="BaseModel")


Signature = Annotated[
    Literal["ed25519", "paillier"] | None, typer.Option(help="paillier is the paper's. [default: ed25519]")
]
Scheme = Annotated[
    Literal["block", "pointwise"] | None,
    typer.Option(help="Many prices in a ciphertext, or one in each. [default: block]"),
]
Method = Annotated[
    Literal["auction", "iterative"] | None,
    typer.Option(help="Whole curves at once, or one price a round. [default: auction]"),
]
Proofs = Annotated[
    bool | None,
    typer.Option("--proofs", help="Prove every bid, sum and price, so that no one party can forge it."),
]
ClockRollback = Annotated[
    bool,
    typer.Option("--clock-rollback", help="Let market time go back, after a coordinator's clock ran ahead."),
]
KeyBits = Annotated[
    int | None,
    typer.Option(metavar="N", help="Paillier key length, 2048 to 8192. [default: 2048; init 3072]"),
]
BrokerUrl = Annotated[
    str | None, typer.Option(metavar="URL", help="mqtt:// or mqtts://. [default: an embedded broker]")
]
BrokerCa = Annotated[Path | None, typer.Option(metavar="FILE", help="CA certificate of an mqtts:// broker.")]
BrokerUser = Annotated[str | None, typer.Option(metavar="NAME", help="User name at the broker.")]
BrokerPasswordFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help=f"Holds that user's password. [default: ${PASSWORD_VARIABLE}]"),
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The decimal mark, where a file leaves it open.")
]
Dashboard = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT", help="Serve the dashboard, /healthz and /metrics. HOST is 127.0.0.1."
    ),
]
LogFormat = Annotated[
    Literal["text", "json"], typer.Option(envvar="TES_MQTT_LOG_FORMAT", help="json gives one object a line.")
]


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  tes-mqtt {command}" for command in commands)


def from_flags(model: type[M], flags: Mapping[str, object], base: M | None = None) -> M:
    """Check flags against a settings model. Those that were given override `base`."""
    from tes_mqtt.inputs.tomlfile import validate

    given = {key: value for key, value in flags.items() if value is not None}
    inherited = {key: getattr(base, key) for key in base.model_fields_set} if base else {}
    try:
        return validate(inherited | given, model, "flag")
    except UserError as error:
        named = re.sub(r"(?m)^flag: (\w+)(\[\d\])?:", lambda key: f"--{key[1].replace('_', '-')}", str(error))
        raise UserError(re.sub(r"(?m)^flag: ", "", named)) from None


@contextmanager
def broker_for(
    url: str | None, ca: Path | None, user: str | None, password_file: Path | None
) -> Iterator["Endpoint"]:
    """The broker that the flags name or, if they name none, an embedded one for as long as it is needed."""
    import dataclasses
    import os

    from tes_mqtt.transport.embedded_broker import embedded_broker
    from tes_mqtt.transport.endpoint import Endpoint, read_password

    if url is None:
        if ca or user or password_file:
            raise UserError("--broker-ca, --broker-user and --broker-password-file need --broker")
        with embedded_broker() as endpoint:
            yield endpoint
        return
    variable = PASSWORD_VARIABLE if user and PASSWORD_VARIABLE in os.environ else None
    password = read_password(password_file, variable)
    yield dataclasses.replace(Endpoint.from_url(url), ca_file=ca, username=user, password=password)


def make_output_folder(path: Path) -> None:
    """Before the work, so that none is lost to a folder that cannot be written."""
    from tempfile import TemporaryFile

    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise UserError(f"--out {path}: cannot write there: {cause}") from None
