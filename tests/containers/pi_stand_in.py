"""Loaded by every Python of the service under test, as sitecustomize: mock pins that leave a trace."""

import ctypes
from pathlib import Path

import lgpio  # The real one, which must be able to start under the unit's confinement.
from gpiozero.pins.mock import MockPin

STATE = Path("/var/lib/tes-mqtt")
set_state = MockPin._set_state


def set_and_record(pin, value):
    set_state(pin, value)
    # Like a Pi's pin, the file outlives the process.
    (STATE / pin.info.name).write_text(str(int(value)))


MockPin._set_state = set_and_record
(STATE / "lgpio").write_text(str(Path(lgpio.__file__).resolve()))
# An all-zero request only asks about the clock, as the device does. -1 would mean that it may not.
(STATE / "adjtimex").write_text(str(ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))))
