"""What the weather formats share: flags, units, missing-value codes, and where a place is assumed to be."""

import re
from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from math import isnan, nan

from tes_mqtt.inputs.series import COLUMBUS, SQUARE_FEET_PER_M2, Site, celsius
from tes_mqtt.inputs.tables.header import MAX_ROWS, words
from tes_mqtt.inputs.tables.numbers import NumberColumn
from tes_mqtt.inputs.tables.table import Table
from tes_mqtt.inputs.tables.zones import fixed, standard_hours, zone_of_state
from tes_mqtt.inputs.text import quoted
from tes_mqtt.inputs.weather.interpolation import Readings

QUANTITY_NAMES = {
    "temperature": (
        *(
            "dry bulb",
            "dry bulb temperature",
            "outdoor temperature",
            "outside temperature",
            "air temperature",
        ),
        *("ambient temperature", "temperature", "outdoor temp", "outside temp", "air temp", "temp air"),
        *("temp", "temperatur", "temperatura", "t out", "t2m", "tmpf", "tmpc"),
    ),
    "humidity": ("relative humidity", "humidity", "rel humidity", "rh", "rhum", "relh"),
    "dni": (
        *("dni", "direct normal irradiance", "direct normal radiation", "direct normal"),
        *("solar dir", "solar direct"),
    ),
    "dhi": (
        *("dhi", "diffuse horizontal irradiance", "diffuse horizontal radiation", "diffuse horizontal"),
        *("diffuse radiation", "diffuse", "solar diff", "solar diffuse"),
    ),
    "ghi": (
        *("ghi", "global horizontal irradiance", "global horizontal radiation", "global horizontal"),
        *("global radiation", "shortwave radiation", "solar global", "solar radiation", "solar irradiance"),
        *("irradiance", "solar", "sun"),
    ),
}

_MISSING_CODES = frozenset((9999, 9999.9, 99999, -99, -99.9, -999, -999.9, -9900, -9999))
_TO_CELSIUS: dict[str, Callable[[float], float]] = {"C": float, "F": celsius, "K": lambda k: k - 273.15}
_UNIT_WORDS = {
    "C": r"(temp\w*|tmp|deg\w*)?c|celsius",
    "F": r"(temp\w*|tmp|deg\w*)?f|fahrenheit",
    "K": r"k|kelvin",
}
_COLDEST_C, _HOTTEST_C, _LIKELY_HOTTEST_C = -90, 60, 45


@dataclass(frozen=True)
class Flags:
    unit: str | None
    zone: tzinfo | None
    place: tuple[float, float] | None
    decimal: str | None
    date_order: str | None


class WeatherColumns:
    """Collects the cells of the quantities, and turns them into checked readings in SI units."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._lines = array("i")
        self._columns = {
            role: NumberColumn(table, role, optional=True, suffix="%" if role == "humidity" else "")
            for role in QUANTITY_NAMES
        }

    def add(self, line: int, record: Mapping[str, str]) -> None:
        if len(self._lines) == MAX_ROWS:
            raise self._table.fault(line, f"there are more than the limit of {MAX_ROWS:,} rows to read")
        self._lines.append(line)
        for role, column in self._columns.items():
            column.add(line, record.get(role, ""))

    def readings(
        self,
        seconds: Sequence[int],
        rows: Sequence[int],
        units: Mapping[str, str],
        flags: Flags,
        lag: int = 0,
    ) -> tuple[Readings, str]:
        """The chosen rows, and a note on the unit. `units` has a heading or unit for each role it knows."""
        temperature, note = self._temperature(units.get("temperature", ""), flags)
        columns = [temperature, self._humidity(flags)]
        columns += [self._sun(role, units.get(role, ""), flags) for role in ("ghi", "dni", "dhi")]
        chosen = (array("d", (column[row] for row in rows)) for column in columns)
        temperature, humidity, ghi, dni, dhi = chosen
        return Readings([seconds[row] for row in rows], temperature, humidity, ghi, dni, dhi, lag), note

    def numbers(self, role: str, flags: Flags, *codes: float) -> Sequence[float]:
        missing = _MISSING_CODES.union(codes)
        values = self._columns[role].values(flags.decimal, self._columns.values())
        return array("d", (nan if v is None or (number := float(v)) in missing else number for v in values))

    def _temperature(self, label: str, flags: Flags) -> tuple[Sequence[float], str]:
        stated = next(
            (
                unit
                for unit, spelt in _UNIT_WORDS.items()
                if any(re.fullmatch(spelt, w) for w in words(label))
            ),
            None,
        )
        if stated and flags.unit and stated != flags.unit:
            cause = f"the temperatures are in {_degrees(stated)}; leave out --temperature-unit {flags.unit}"
            raise self._table.fault(None, cause)
        values = self.numbers("temperature", flags, 999, 999.9)
        unit = stated or flags.unit or self._likely_unit(values)
        convert = _TO_CELSIUS[unit]
        converted = array("d", (nan if unit == "C" and v == 99.9 else convert(v) for v in values))
        hint = "" if stated else "; check --temperature-unit"
        self._check(f"temperature in {_degrees(unit)}", values, converted, _COLDEST_C, _HOTTEST_C, hint)
        assumed = "" if stated or flags.unit else " assumed (--temperature-unit changes it)"
        return converted, _degrees(unit) + assumed

    def _likely_unit(self, values: Sequence[float]) -> str:
        known = [value for value in values if not isnan(value) and value != 99.9]
        hottest = max(known, default=0)
        if hottest <= _LIKELY_HOTTEST_C:
            return "C"
        if sum(value > _HOTTEST_C for value in known) >= len(known) / 10:  # More than a stray bad reading.
            return "F"
        cause = f"the file states no unit, and {hottest:g} could be °C or °F; give --temperature-unit C or F"
        raise self._table.fault(self._lines[values.index(hottest)], cause)

    def _humidity(self, flags: Flags) -> Sequence[float]:
        values = self.numbers("humidity", flags, 999, 999.9)
        known = [value for value in values if not isnan(value)]
        in_percent = 2 * sum(value > 1.1 for value in known) > len(known)
        shares = array("d", (value / 100 if in_percent else value for value in values))
        self._check("humidity in %" if in_percent else "humidity from 0 to 1", values, shares, -0.5, 1.1)
        return array("d", (share if isnan(share) else min(max(share, 0), 1) for share in shares))

    def _sun(self, role: str, label: str, flags: Flags) -> Sequence[float]:
        parts = set(words(label))
        if parts & {"j", "kj", "mj", "lux", "lx", "btu", "h", "min", "hours", "minutes", "cm2"}:
            raise self._table.fault(None, f"the sun in {quoted(label)} must be in W/m², kW/m² or W/ft²")
        scale = (SQUARE_FEET_PER_M2 if parts & {"ft2", "sf"} else 1) * (1000 if parts & {"kw", "kwh"} else 1)
        values = self.numbers(role, flags)
        watts = array("d", (value * scale for value in values))
        self._check(f"sun ({role.upper()})", values, watts, -50, 2000)  # Sensors read just below 0 at night.
        return array("d", (0 if value < 0 else value for value in watts))

    def _check(
        self,
        name: str,
        given: Sequence[float],
        values: Sequence[float],
        low: float,
        high: float,
        hint: str = "",
    ) -> None:
        for row, value in enumerate(values):
            if value < low or value > high:
                raise self._table.fault(self._lines[row], f"{given[row]:g} is not a possible {name}{hint}")


def _degrees(unit: str) -> str:
    return "kelvin" if unit == "K" else f"°{unit}"


def coordinates(site: Site) -> str:
    north, east = "NS"[site.latitude < 0], "EW"[site.longitude < 0]
    return f"{abs(site.latitude):.2f}°{north} {abs(site.longitude):.2f}°{east}"


def stated_site(table: Table, line: int, latitude: float, longitude: float, offset: float) -> Site:
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and -12 <= offset <= 14):
        cause = f"latitude {latitude:g}, longitude {longitude:g} and UTC offset {offset:g} are not a place"
        raise table.fault(line, cause)
    return Site(latitude, longitude, offset)


def assumed_site(zone: tzinfo, flags: Flags) -> tuple[Site, str]:
    """For a file without coordinates. The longitude must suit the clock, or the sun would rise at noon."""
    offset = standard_hours(zone)
    if flags.place:
        site = Site(*flags.place, offset)
        return site, f"at {coordinates(site)}"
    if offset == COLUMBUS.utc_offset_hours:
        return COLUMBUS, "place assumed to be Columbus, Ohio (--place changes it)"
    site = Site(COLUMBUS.latitude, (15 * offset + 180) % 360 - 180, offset)
    return site, f"place assumed to be {coordinates(site)} (--place changes it)"


def local_clock(offset: float, state: str) -> tzinfo:
    """The state's clock, with its daylight saving, if that agrees with the file's standard time."""
    zone = zone_of_state(state)
    return zone if zone and standard_hours(zone) == offset else fixed(offset)
