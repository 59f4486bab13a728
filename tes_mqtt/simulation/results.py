"""What a simulation produces, and its cycles.csv."""

import csv
from collections import Counter
from dataclasses import dataclass, field, fields
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from tes_mqtt.market.clearing import Status
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.simulation.scenario import Scenario


@dataclass(frozen=True, slots=True, kw_only=True)
class CycleRow:
    """One line of cycles.csv."""

    start: datetime  # Local.
    status: Status
    base_price: Decimal
    price: Decimal | None
    load_kw: float
    uncontrolled_kw: float
    capacity_kw: Decimal  # In an auction, all that is offered at the top price.
    outdoor_c: float
    bids: int
    plaintext_error: Decimal  # kW.
    cycle: int
    reason: str | None
    quantity_kw: Decimal
    rounds: int
    indoor_min_c: float
    indoor_mean_c: float
    indoor_max_c: float
    uncontrolled_indoor_mean_c: float
    plain_price: Decimal | None  # The same rule on everyone's curves in the clear, with no attack.
    priced_devices: int  # Those that accepted this cycle's price.
    injected: int
    detected: int
    false_alarms: int  # Refusals that no injected message explains.


@dataclass
class Simulation:
    scenario: Scenario
    rules: Rules
    notes: list[str]  # What was understood of the inputs. They quote the user's files.
    rows: list[CycleRow] = field(default_factory=list)
    # The cycle whose summed curves are worth showing: the highest price, then the largest quantity.
    peak: tuple[CycleRow, Outcome] | None = None
    detected_as: Counter[str] = field(default_factory=Counter)
    seconds: float = 0

    def add(self, row: CycleRow, outcome: Outcome) -> None:
        self.rows.append(row)
        if outcome.curves and (self.peak is None or _rank(row) > _rank(self.peak[0])):
            self.peak = (row, outcome)

    def write_csv(self, path: Path) -> None:
        names = [column.name for column in fields(CycleRow)]
        with path.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(names)
            writer.writerows([_cell(getattr(row, name)) for name in names] for row in self.rows)


def _rank(row: CycleRow) -> tuple[bool, Decimal, Decimal]:
    return row.price is not None, row.price or Decimal(0), row.quantity_kw


def _cell(value: object) -> object:
    match value:
        case datetime():
            return value.isoformat()
        case Decimal():
            return plain(value) if value else 0
        case float():
            return f"{value:.3f}"
    return value
