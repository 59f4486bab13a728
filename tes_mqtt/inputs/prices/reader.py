"""Price files: PJM Data Miner, NYISO, ENTSO-E, a GridLAB-D player, or a plain table."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.prices.intervals import HOUR, Intervals, PriceSeries, durations, usual_step
from tes_mqtt.inputs.prices.node_rows import PriceRows
from tes_mqtt.inputs.series import Prices
from tes_mqtt.inputs.tables.dates import DAY, check_date_order_flag, split_stamp
from tes_mqtt.inputs.tables.header import Header, find_header, no_header, words
from tes_mqtt.inputs.tables.numbers import check_decimal_flag
from tes_mqtt.inputs.tables.table import Table, open_table, trimmed
from tes_mqtt.inputs.tables.times import (
    ANY_TIME,
    TIME_NAMES,
    TimeColumn,
    Timeline,
    in_order,
    offsets_at,
    stated_zone,
)
from tes_mqtt.inputs.tables.zones import EASTERN, zone_from_flag
from tes_mqtt.inputs.text import quoted

_NAMES = {
    **TIME_NAMES,
    "price": (
        *("total lmp rt", "total lmp da", "total lmp", "lbmp", "day ahead price", "price", "lmp"),
        *("*price", "preis", "prix", "precio", "tariff", "rate", "value"),
    ),
    "node": ("pnode name", "node", "node name", "location", "area", "bidding zone", "name", "zone", "region"),
    "node id": ("pnode id", "ptid", "node id", "sequence"),
    "current": ("row is current",),
    "unit": ("unit", "units"),
}
_REQUIRED = (ANY_TIME, "price")
_EXPECTED = "a PJM, NYISO, ENTSO-E or GridLAB-D player file, or the columns time and price"
_EXPONENTS = {"Wh": 3, "kWh": 0, "MWh": -3}
_CENTS = re.compile(
    r"¢|\b(cts?|cents?|(euro?|us)cents?|pence|[oøö]re|rp)\b|\b[cp](€| ?/| per| kwh|[)\]]| *$)"
)
# Beyond these, values with no stated unit are more likely cents, or per MWh.
_PLAUSIBLE_MEDIAN, _PLAUSIBLE_PEAK = Decimal("1.5"), Decimal(15)


@dataclass(frozen=True)
class _Format:
    name: str
    unit: str = ""
    date_order: str | None = None
    zone: str | None = None  # The publisher's clock.


_PJM = _Format("PJM Data Miner", "$/MWh", "mdy", EASTERN)
_NYISO = _Format("NYISO", "$/MWh", "mdy", EASTERN)
_ENTSOE = _Format("ENTSO-E", "MWh", "dmy")
_PLAYER = _Format("GridLAB-D player")
_PLAIN = _Format("table")


def read_prices(
    path: str | Path,
    *,
    columns: str | None = None,
    node: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    default_zone: tzinfo | None = None,
) -> Prices:
    """`default_zone`, such as the weather's, is assumed when neither the file nor `zone` gives one."""
    check_decimal_flag(decimal)
    check_date_order_flag(date_order)
    if unit and (unit := {"kwh": "kWh", "mwh": "MWh"}.get(unit.lower())) is None:
        raise UserError("--price-unit is kWh or MWh")
    flag = zone_from_flag(zone)
    with open_table(
        path, _recognise, lambda tables: no_header(tables, _NAMES, _REQUIRED, _EXPECTED)
    ) as found:
        form, header = found
        rows = PriceRows(header, node)
    table, times = header.table, rows.times
    exponent, unit_note = _unit(header, rows.unit or form.unit, unit)
    prices = rows.prices.values(decimal, exponent=exponent or 0)
    if all(price is None for price in prices):
        raise table.fault(header.line, "there are no prices below the header")
    if exponent is None:
        _check_plausible(table, times.lines, prices)

    shown = times.clock_seconds(date_order, form.date_order)
    marks_ends = _marks_ends(form, header, rows, shown)
    publisher = ZoneInfo(form.zone) if form.zone else None
    stated, assumed = stated_zone(header) or publisher, default_zone or ZoneInfo(EASTERN)
    timeline = times.resolve(shown, stated, flag, assumed, ends=marks_ends, void=prices)
    kept = _distinct_rows(times, shown, timeline, prices)
    stamps: Sequence[int] = array("q", (timeline.seconds[index] for index in kept))
    if len(rows.ends.lines) == len(prices):
        shown_ends = rows.ends.clock_seconds(date_order, form.date_order)
        starts, ends = stamps, _stated_ends(rows.ends, shown_ends, timeline, kept)
        timing = "each for its stated interval"
    else:
        starts, ends, timing = _implied_intervals(stamps, form, daily=timeline.daily, marks_ends=marks_ends)

    name = f"{form.name}, column {quoted(header.label('price'))}" if form in (_PJM, _PLAIN) else form.name
    about = ", ".join(
        filter(None, (name, rows.node and f"node {quoted(rows.node)}", unit_note, timing, timeline.note))
    )
    intervals = Intervals(starts, ends, [prices[index] for index in kept])
    clock = timeline.zone if timeline.daily else publisher or timeline.zone
    return PriceSeries(table.source, intervals, clock, daily=timeline.daily, about=about)


def _recognise(table: Table) -> tuple[_Format, Header] | None:
    if header := find_header(table, _NAMES, _REQUIRED):
        price, time = words(header.label("price")), words(header.label("time"))
        if price[:2] == ("total", "lmp") and time[:2] == ("datetime", "beginning"):
            return _PJM, header
        if price[0] == "lbmp":
            return _NYISO, header
        return _ENTSOE if time[:1] == ("mtu",) else _PLAIN, header
    for line, cells in table.head:
        if (stamp := split_stamp(cells[0])) and (stamp[0] or ":" in cells[0]) and len(trimmed(cells)) == 2:
            return _PLAYER, Header(table, line - 1, ["time", "price"], ["", ""], {"time": 0, "price": 1})
        is_title = len(trimmed(cells)) == 1 and not cells[0][:1].isdigit()
        if not is_title and not cells[0].startswith("#"):
            break  # The header of something else, or a first row that must not be lost.
    return None


def _unit(header: Header, otherwise: str, flag: str | None) -> tuple[int | None, str]:
    """The power of ten that makes a price one per kWh (None if nothing says), and a note."""
    label = f"{header.label('price')} {otherwise}".lower().replace("_", " ")
    found = re.search(r"(?:k|m|\b)wh", label)
    stated = found and next(unit for unit in _EXPONENTS if unit.lower() == found[0])
    if stated and flag and stated != flag:
        raise header.table.fault(header.line, f"the prices are per {stated}; leave out --price-unit {flag}")
    cents = bool(_CENTS.search(label))
    if not (unit := stated or flag):
        if cents:
            raise header.table.fault(header.line, "cents per kWh or per MWh? Give --price-unit kWh or MWh")
        return None, "assumed to be per kWh (--price-unit changes it)"
    exponent = _EXPONENTS[unit] - 2 * cents
    converted = f" (× {Decimal(1).scaleb(exponent):f} for a price per kWh)" if exponent else ""
    return exponent, f"{'cents ' * cents}per {unit}{converted}"


def _check_plausible(table: Table, lines: Sequence[int], prices: Sequence[Decimal | None]) -> None:
    sizes = [price.copy_abs() for price in prices if price]
    if sizes and (
        max(sizes) > _PLAUSIBLE_PEAK or 2 * sum(s > _PLAUSIBLE_MEDIAN for s in sizes) >= len(sizes)
    ):
        index = max(range(len(prices)), key=lambda index: abs(prices[index] or Decimal(0)))
        cause = f"the file states no unit, and {prices[index]:f} is unlikely as a price per kWh"
        raise table.fault(lines[index], f"{cause}; give --price-unit MWh or --price-unit kWh")


def _marks_ends(form: _Format, header: Header, rows: PriceRows, shown: Sequence[int]) -> bool:
    if form is _NYISO:  # Its hourly files are stamped at the start.
        return any(second % HOUR for second in shown)
    if "end" in header.columns:
        return "time" not in header.columns
    return rows.times.has_hour_24 and min(shown) % DAY != 0 and not rows.ends.lines


def _distinct_rows(
    times: TimeColumn, shown: Sequence[int], timeline: Timeline, prices: Sequence[Decimal | None]
) -> Sequence[int]:
    """Indexes by time, without repeats. A repeat with another price is an error."""
    kept = array("q")
    seconds = timeline.seconds
    for index in in_order(seconds):
        if prices[index] is None and not timeline.daily:
            before, after = offsets_at(timeline.zone, shown[index])
            if before < after:  # The placeholder for spring's missing hour.
                continue
        if not kept or seconds[index] != seconds[kept[-1]]:
            kept.append(index)
        elif prices[kept[-1]] is None:
            kept[-1] = index
        elif prices[index] not in (None, prices[kept[-1]]):
            cause = f"line {times.lines[kept[-1]]} gives another price for the same time"
            raise times.table.fault(times.lines[index], f"{cause}; if the clocks went back, give --timezone")
    return kept


def _stated_ends(
    column: TimeColumn, shown: Sequence[int], timeline: Timeline, kept: Sequence[int]
) -> Sequence[int]:
    if timeline.daily:
        return [shown[index] for index in kept]
    ends = array("q")
    for line, start, options in zip(
        column.lines, timeline.seconds, column.instants(shown, timeline.zone), strict=True
    ):
        if max(options) < start:
            raise column.table.fault(line, "the interval ends before it starts")
        ends.append(min((end for end in options if end > start), default=start))
    return array("q", (ends[index] for index in kept))


def _implied_intervals(
    stamps: Sequence[int], form: _Format, *, daily: bool, marks_ends: bool
) -> tuple[Sequence[int], Sequence[int], str]:
    step = usual_step(stamps, regular=bool(form.unit))
    if form is _NYISO:
        step = 300 if marks_ends else HOUR
    elif form is _PJM:
        step = min(step or HOUR, HOUR)
    ordered = stamps[::-1] if marks_ends else stamps
    if daily:  # The last price runs into the next day's first.
        held = durations([*ordered, ordered[0] + (-DAY if marks_ends else DAY)], step)[:-1]
    else:
        held = durations(ordered, step)
    pace = f"every {step / 60:g} min" if step else "at irregular times"
    if marks_ends:
        starts = array("q", (end - length for end, length in zip(stamps, held[::-1], strict=True)))
        return starts, stamps, f"{pace}, each up to its time"
    ends = array("q", (start + length for start, length in zip(stamps, held, strict=True)))
    return stamps, ends, f"{pace}, each from its time"
