"""Weather files: TMY2, TMY3, EPW, GridLAB-D CSV or a plain table, recognised from their content."""

from collections.abc import Callable
from datetime import UTC
from functools import partial
from itertools import pairwise
from math import isnan
from pathlib import Path
from zoneinfo import ZoneInfo

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.series import Weather
from tes_mqtt.inputs.tables.dates import check_date_order_flag
from tes_mqtt.inputs.tables.header import Header, find_header, no_header
from tes_mqtt.inputs.tables.numbers import check_decimal_flag
from tes_mqtt.inputs.tables.table import Table, open_table
from tes_mqtt.inputs.tables.times import (
    ANY_TIME,
    TIME_NAMES,
    TimeColumn,
    in_order,
    stamp_and_end,
    stated_zone,
)
from tes_mqtt.inputs.tables.zones import EASTERN, fixed, zone_from_flag
from tes_mqtt.inputs.weather.columns import QUANTITY_NAMES, Flags, WeatherColumns, assumed_site
from tes_mqtt.inputs.weather.gridlabd import recognise_gridlabd
from tes_mqtt.inputs.weather.interpolation import Cycle, WeatherSeries
from tes_mqtt.inputs.weather.typical_year import recognise_typical

_NAMES = {**TIME_NAMES, **QUANTITY_NAMES}
_REQUIRED = (ANY_TIME, "temperature")
_EXPECTED = "a TMY2, TMY3, EPW or GridLAB-D file, or the columns time and temperature"


def read_weather(
    path: str | Path,
    *,
    columns: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
    place: tuple[float, float] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Weather:
    check_decimal_flag(decimal)
    check_date_order_flag(date_order)
    if unit and (unit := unit.upper().lstrip("°")) not in ("C", "F"):
        raise UserError("--temperature-unit is C or F")
    if place and not (abs(place[0]) <= 90 and abs(place[1]) <= 180):
        raise UserError("--place is LAT,LON: a latitude from -90 to 90, then a longitude from -180 to 180")
    flags = Flags(unit, zone_from_flag(zone), place, decimal, date_order)
    with open_table(path, _recognise, lambda tables: no_header(tables, _NAMES, _REQUIRED, _EXPECTED)) as read:
        return read(flags)


def _recognise(table: Table) -> Callable[[Flags], Weather] | None:
    if read := recognise_typical(table) or recognise_gridlabd(table):
        return read
    header = find_header(table, _NAMES, _REQUIRED)
    return partial(_read_plain, header) if header else None


def _read_plain(header: Header, flags: Flags) -> Weather:
    table = header.table
    times, columns = TimeColumn(table), WeatherColumns(table)
    for line, record in header.records():
        times.add(line, stamp_and_end(record)[0])
        columns.add(line, record)
    if not times.lines:
        raise table.fault(header.line, "there is no weather below the header")

    by_longitude = fixed(round(flags.place[1] / 15)) if flags.place else None
    shown = times.clock_seconds(flags.date_order, None)
    marks_ends = "end" in header.columns and "time" not in header.columns
    assumed = by_longitude or ZoneInfo(EASTERN)
    timeline = times.resolve(shown, stated_zone(header), flags.zone, assumed, ends=marks_ends)
    zone, time_note = timeline.zone, timeline.note
    if zone == UTC and (local := flags.zone or by_longitude):  # UTC says nothing of the local clock.
        zone, time_note = local, f"{time_note}, local clock {local}"

    seconds, order = timeline.seconds, in_order(timeline.seconds)
    temperatures = columns.numbers("temperature", flags)
    rows = [order[0]]
    for row in order[1:]:
        if seconds[row] != seconds[rows[-1]]:
            rows.append(row)
        elif isnan(temperatures[rows[-1]]):
            rows[-1] = row
        elif abs(temperatures[row] - temperatures[rows[-1]]) > 0:
            cause = f"line {times.lines[rows[-1]]} gives another temperature for the same time"
            raise table.fault(times.lines[row], f"{cause}; if the clocks went back, give --timezone")

    lag = min([3600, *(seconds[b] - seconds[a] for a, b in pairwise(rows))]) // 2 if marks_ends else 0
    readings, unit = columns.readings(
        seconds, rows, {role: header.label(role) for role in _NAMES}, flags, lag
    )
    site, place = assumed_site(zone, flags)
    cycle = Cycle(timeline.zone) if timeline.daily else None
    return WeatherSeries(table.source, readings, site, zone, cycle, ["table", place, unit, time_note])
