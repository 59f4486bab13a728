"""Keeps the owner's setpoint on disk for as long as the thermostat may hold one of ours."""

import os
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from tes_mqtt.bidders.aircon.room import INDOOR_RANGE_F
from tes_mqtt.bidders.aircon.steering import Loan
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import Settings

_NAME = "owner-setpoint.json"
_MAX_BYTES = 4096

_Setpoint = Annotated[float, Field(ge=INDOOR_RANGE_F[0], le=INDOOR_RANGE_F[1])]


class _Stored(Settings):
    version: Literal[1]
    owner_f: _Setpoint
    ours_f: tuple[_Setpoint, ...] = Field(min_length=1)


def read_loan(folder: Path) -> Loan | None:
    path = folder / _NAME
    try:
        with path.open("rb") as file:
            stored = _Stored.model_validate_json(file.read(_MAX_BYTES))
    except FileNotFoundError:
        return None
    except (OSError, ValidationError):
        raise UserError(
            f"{path}: cannot be read, or is from a newer version; check the thermostat's setpoint, "
            "then delete this file"
        ) from None
    return Loan(stored.owner_f, stored.ours_f)


def write_loan(folder: Path, loan: Loan | None) -> None:
    """Whole or not at all, also across a power cut."""
    path = folder / _NAME
    if loan is None:
        path.unlink(missing_ok=True)
        return
    draft = path.with_suffix(".new")
    with open(draft, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(_Stored(version=1, owner_f=loan.owner_f, ours_f=loan.ours_f).model_dump_json())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    if os.name == "posix":
        directory = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
