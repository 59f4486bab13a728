"""A DS18B20, read through the files of Linux's 1-Wire driver."""

import re
from pathlib import Path

from tes_mqtt.appliances.house.building import fahrenheit

DEVICES = Path("/sys/bus/w1/devices")

_ID = re.compile(r"28-[0-9a-f]{12}")
# w1_slave has the checksum's verdict and then the value; the newer `temperature` has only the value.
_CONTENT = re.compile(rb"(?:.*crc=\w\w YES\s+.* t=)?(-?\d{1,6})\s*")
# A reset gives 85 °C and a shorted bus exactly 0 °C. A room in a frost still needs its heating.
_BELIEVED_MILLIDEGREES = range(-30_000, 50_001)
_ATTEMPTS = 3  # A long cable garbles a reading now and then.
_WIRING = "check its three wires and the 4.7 kΩ resistor from data to 3.3 V"


class SensorFault(Exception):
    """The message says how to mend it, and never holds a temperature."""


def read_f(sensor: Path | None, folder: Path) -> float:
    """Blocks for about 750 ms an attempt."""
    path = _locate(sensor, folder)
    for _ in range(_ATTEMPTS - 1):
        try:
            return _read_once(path)
        except SensorFault:
            continue
    return _read_once(path)


def _locate(sensor: Path | None, folder: Path) -> Path:
    if sensor is not None:
        return DEVICES / sensor / "w1_slave" if _ID.fullmatch(str(sensor)) else folder / sensor
    found = sorted(DEVICES.glob("28-*"))
    if not found:
        raise SensorFault(
            f"no DS18B20 was found; add dtoverlay=w1-gpio to /boot/firmware/config.txt, reboot, and {_WIRING}"
        )
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise SensorFault(f"there are several DS18B20s; set the relay's sensor to one of {names}")
    return found[0] / "w1_slave"


def _read_once(path: Path) -> float:
    try:
        with path.open("rb") as file:
            content = file.read(256)
    except OSError as error:
        raise SensorFault(f"{path}: {error.strerror}; check the relay's sensor, and {_WIRING}") from None
    reading = _CONTENT.fullmatch(content)
    if reading is None:
        raise SensorFault(f"{path}: the reading is garbled or failed its checksum; {_WIRING}")
    millidegrees = int(reading[1])
    if millidegrees == 0 or millidegrees not in _BELIEVED_MILLIDEGREES:
        raise SensorFault(
            f"{path}: the reading is no room's temperature, as after a loss of power; {_WIRING}"
        )
    return fahrenheit(millidegrees / 1000)
