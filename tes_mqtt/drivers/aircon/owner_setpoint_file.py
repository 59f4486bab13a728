"""Keeps the owner's setpoint on disk for as long as the thermostat may hold one of ours."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from tes_mqtt.drivers.aircon.room import INDOOR_RANGE_F
from tes_mqtt.drivers.aircon.steering import Loan
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.storage.files import write_file
from tes_mqtt.storage.versioned_json import read_versioned_json

_NAME = "owner-setpoint.json"
_MAX_BYTES = 4096

_Setpoint = Annotated[float, Field(ge=INDOOR_RANGE_F[0], le=INDOOR_RANGE_F[1])]


class _Stored(Settings):
    version: Literal[1]
    owner_f: _Setpoint
    ours_f: tuple[_Setpoint, ...] = Field(min_length=1)


def read_loan(folder: Path) -> Loan | None:
    path = folder / _NAME
    if not path.exists():
        return None
    try:
        stored = read_versioned_json(path, _Stored, _MAX_BYTES, field="version", newest=1)
    except ValueError:
        raise UserError(f"{path}: damaged; check the thermostat's setpoint, then delete this file") from None
    return Loan(stored.owner_f, stored.ours_f)


def write_loan(folder: Path, loan: Loan | None) -> None:
    if loan is None:
        (folder / _NAME).unlink(missing_ok=True)
    else:
        stored = _Stored(version=1, owner_f=loan.owner_f, ours_f=loan.ours_f)
        write_file(folder / _NAME, stored.model_dump_json().encode(), private=True)
