"""The lines of cycles.csv and homes.csv."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

from tes_mqtt.market.clearing import Status
from tes_mqtt.market.numbers import plain


@dataclass(frozen=True, slots=True, kw_only=True)
class CycleRow:
    """One line of cycles.csv. Powers are means over the cycle. None stands for what the run does not have."""

    start: datetime  # Local.
    status: Status
    base_price: Decimal
    price: Decimal | None
    load_kw: float
    uncontrolled_kw: float
    capacity_kw: Decimal  # In an auction, all that is offered at the top price.
    outdoor_c: float
    bids: int  # Encrypted ones.
    plaintext_error: Decimal  # kW.
    cycle: int
    reason: str | None
    quantity_kw: Decimal
    rounds: int
    indoor_min_c: float
    indoor_mean_c: float
    indoor_max_c: float
    uncontrolled_indoor_mean_c: float
    plain_price: Decimal | None  # The same rule on the honest curves in the clear, with no attack.
    priced_devices: int  # Those that accepted this cycle's price.
    injected: int
    detected: int
    false_alarms: int  # Refusals and accusations that no attack explains.
    # New columns go at the end, because users' scripts may count them.
    encrypted: bool
    plain_demand_kw: Decimal | None  # What the true curves, a liar's too, take at plain_price.
    export_capacity_kw: Decimal | None
    billed_kw: float  # The homes' and customers' own meters: load_kw, unless a power flow adds to it.
    hvac_kw: float | None = None
    water_heater_kw: float | None = None
    ev_kw: float | None = None
    battery_kw: float | None = None
    solar_kw: float | None = None
    customers_kw: float | None = None
    other_kw: float  # What is left of load_kw.
    curtailed_kw: float | None
    hot_water_min_c: float | None
    hot_water_mean_c: float | None
    uncontrolled_hot_water_min_c: float | None
    battery_charge_min: float | None
    battery_charge_mean: float | None
    battery_charge_max: float | None
    departures: int | None
    departure_charge_min: float | None
    departure_charge_mean: float | None
    late_cars: int | None
    correction_kw: Decimal | None
    losses_kw: float | None
    min_voltage_pu: float | None
    uncontrolled_losses_kw: float | None
    uncontrolled_min_voltage_pu: float | None


@dataclass(frozen=True, slots=True, kw_only=True)
class HomeRow:
    """One line of homes.csv: a house, or a customer of the user's own, over the whole run."""

    name: str
    energy_kwh: float
    cost: float
    uncontrolled_energy_kwh: float
    uncontrolled_cost: float  # At the base price.
    discomfort_degree_hours: float | None  # In °C. None for a customer, of whom only the bids are known.
    uncontrolled_discomfort_degree_hours: float | None
    cost_after_rebate: float  # Less an equal share of the congestion rent.
    group: str


Row = TypeVar("Row", CycleRow, HomeRow)

_DECIMALS = {CycleRow: 3, HomeRow: 6}


@contextmanager
def csv_writer(path: Path, kind: type[Row]) -> Iterator[Callable[[Row], None]]:
    names, decimals = [column.name for column in fields(kind)], _DECIMALS[kind]
    with path.open("w", newline="", encoding="utf-8", errors="replace") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(names)
        yield lambda row: writer.writerow([_cell(getattr(row, name), decimals) for name in names])


def _cell(value: object, decimals: int) -> object:
    match value:
        case float():
            return f"{value:z.{decimals}f}"
        case Decimal():
            return plain(value) if value else 0
        case datetime():
            return value.isoformat()
        case bool():
            return int(value)
        case str() if value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"  # Or a spreadsheet would run the name as a formula.
    return value
