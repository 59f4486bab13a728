"""The feeder's day, and the summed demand curve of one of its cycles."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from tes_mqtt.errors import UserError
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.curves import Curve, Side, total
from tes_mqtt.market.numbers import from_units
from tes_mqtt.paper.plan import Plan
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.protocol.effects import Alarm, Refused, Save
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.simulation.feeder_day import FeederDay
from tes_mqtt.simulation.results import CycleRow
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import make_schedule
from tes_mqtt.transport.endpoint import Endpoint


class FeederPoint(NamedTuple):
    cycle: int  # From 1.
    start: datetime
    load_kw: float
    uncontrolled_kw: float
    capacity_kw: Decimal
    status: Status
    base_price: Decimal
    price: Decimal | None
    plain_price: Decimal | None
    encrypted_bids: int  # 0 in a cycle that was cleared in the clear.
    plaintext_error_kw: Decimal | None


class DemandPoint(NamedTuple):
    price: Decimal
    decrypted_kw: Decimal
    plain_kw: Decimal
    difference_kw: Decimal


@dataclass(frozen=True, kw_only=True)
class Day:
    scenario: Scenario
    rules: Rules
    notes: list[str]  # Where the weather and the prices come from.
    feeder: list[FeederPoint]
    false_alarms: int
    shown: FeederPoint
    demand: list[DemandPoint]  # In the shown cycle.
    house_curve: Curve = field(repr=False)  # Of the shown house, in the shown cycle.

    @property
    def encrypted(self) -> list[FeederPoint]:
        return [point for point in self.feeder if point.encrypted_bids]


def run_day(
    plan: Plan, endpoint: Endpoint | None, track: Callable[[Iterable[CycleRow]], Iterable[CycleRow]] = iter
) -> Day:
    """`track` wraps the loop over the cycles. Without an `endpoint` the messages stay in memory."""
    scenario = Scenario(houses=plan.houses, cycles=plan.cycles, seed=plan.seed)
    schedule = make_schedule(scenario)
    market = FeederDay(scenario, schedule)
    outcomes: dict[int, Outcome] = {}

    def keep_outcomes(_name: str, notice: Refused | Alarm | Save) -> None:
        if isinstance(notice, Save):
            outcomes.update({each.cycle: each for each in notice.records if isinstance(each, Outcome)})

    in_clear = {index for index in range(plan.cycles) if not plan.is_encrypted(index + 1)}
    feeder, curves = [], {}
    with closing(market.run(endpoint, keep_outcomes, in_clear)) as rows:
        for cycle, row in enumerate(track(rows), 1):
            if plan.is_encrypted(cycle) and row.bids != plan.houses:
                raise UserError(f"cycle {cycle} counted {row.bids:,} of {plan.houses:,} bids; run it again")
            feeder.append(_feeder_point(cycle, row))
            if cycle == plan.shown_cycle:
                curves = market.curves
    rules = market.result.rules
    return Day(
        scenario=scenario,
        rules=rules,
        notes=schedule.notes,
        feeder=feeder,
        false_alarms=sum(row.false_alarms for row in market.result.rows),
        shown=feeder[plan.shown_cycle - 1],
        demand=_demand(rules, outcomes[schedule.first_cycle + plan.shown_cycle - 1], curves.values()),
        house_curve=curves[market.houses[plan.shown_house - 1]],
    )


def _feeder_point(cycle: int, row: CycleRow) -> FeederPoint:
    return FeederPoint(
        cycle=cycle,
        start=row.start,
        load_kw=round(row.load_kw, 3),
        uncontrolled_kw=round(row.uncontrolled_kw, 3),
        capacity_kw=row.capacity_kw,
        status=row.status,
        base_price=row.base_price,
        price=row.price,
        plain_price=row.plain_price,
        encrypted_bids=row.bids,
        plaintext_error_kw=row.plaintext_error if row.bids else None,
    )


def _demand(rules: Rules, outcome: Outcome, curves: Iterable[Curve]) -> list[DemandPoint]:
    """What the coordinator decrypted and wrote down, against the sum of the curves themselves."""
    plain = total(curves, Side.DEMAND, rules.points).units
    points = []
    for price, decrypted, added in zip(rules.grid.prices, outcome.curves[Side.DEMAND], plain, strict=True):
        assert decrypted is not None  # Only the iterative method leaves gaps.
        kilowatts = (
            from_units(units, rules.decimals) for units in (decrypted, added, abs(decrypted - added))
        )
        points.append(DemandPoint(price, *kilowatts))
    return points
