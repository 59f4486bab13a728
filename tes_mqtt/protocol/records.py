"""What the roles ask to have written to disk, and are given back after a restart."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from tes_mqtt.market.clearing import Status
from tes_mqtt.market.outlook import SLOTS
from tes_mqtt.protocol.wire.bodies import (
    Basis,
    Fallback,
    FallbackName,
    Open,
    Price,
    RefusalCounts,
    SideName,
    Terms,
)
from tes_mqtt.protocol.wire.encoding import DecimalText, Id, Integer, Model, Natural, added, named


class Document(Model):
    """A manifest or roster that came into force. Its stored copy is what stops a rollback."""

    kind: Literal["manifest", "roster"]
    version: Natural
    data: bytes


class Position(Model):
    """The newest cycle that a participant knows."""

    manifest: Natural
    cycle: Natural
    nonce: bytes


class BidTime(Model):
    """When a device last bid, by its own clocks."""

    monotonic: Natural
    utc: Natural | None  # If that clock was synchronised.


class Premiums(Model):
    """A device's `LearntPremium`."""

    means: Annotated[list[DecimalText], Field(min_length=SLOTS, max_length=SLOTS)]
    recent: DecimalText
    present: Natural
    total: DecimalText
    cycles: Natural


class DeviceState(Model):
    position: Position
    has_bid: bool = False
    price: bytes | None = None  # The fingerprint of the one that it took.
    quantity: Annotated[DecimalText | None, Field(repr=False)] = None  # What that price awarded.
    # Kept only when small, so that a restart can resend the bid and still work out its award.
    curve: Annotated[list[Integer] | None, Field(repr=False)] = None
    bid: bytes | None = None
    last_bid: BidTime | None = added(None)  # In this cycle or an earlier one.
    zone: Id | None = added(None)  # With proofs, as its aggregator last told it. None is the feeder.
    # In a market with an outlook.
    basis: Basis | None = added(None)
    premiums: Premiums | None = added(None)


class Receipt(Model):
    """A signed price as it arrived, and the quantity that it awarded to this device."""

    manifest: Natural
    cycle: Natural
    data: bytes
    quantity: Annotated[DecimalText | None, Field(repr=False)]  # None if a restart lost the curve.
    measured_kwh: Annotated[DecimalText | None, Field(repr=False)] = None  # Known only later; see `Measured`.


class Measured(Model):
    """The energy that the home's own meter counted in a cycle. It is kept beside that cycle's receipt."""

    cycle: Natural
    kwh: Annotated[DecimalText, Field(repr=False)]


class Release(Model):
    """One round's signed sums: the only bytes that the aggregator will ever send for that round."""

    round: Natural
    messages: list[bytes]


class AggregatorState(Model):
    position: Position
    cohort: list[Id]  # The senders that an iterative cycle's first round counted.
    releases: list[Release]
    # At the root of a market with proofs.
    terms: Terms | None = added(None)
    verdict: bytes | None = added(None)


class SumReleased(Model):
    cycle: Natural
    start: Natural
    round: Natural
    bids: Natural
    withheld: FallbackName | None
    refusals: RefusalCounts


class ZoneOutcome(Model):
    """How a zone, or the feeder around the zones, ended a cycle with a price. Quantities are in units."""

    status: Annotated[Status, named(Status)]
    price: DecimalText
    # These three include the zones inside it.
    load: Integer  # What the counted bids draw.
    limit: Integer  # The capacity in the terms.
    held: Natural  # The reserves that came off that capacity.
    # The rest are of its own customers.
    bids: Natural  # 0 if they were too few, and so left out.
    silent: Natural
    at_base: Integer | None  # The sum of their bids at the feeder's base price.
    at_price: Integer | None  # And at its own price.


class Outcome(Model):
    """How one cycle ended."""

    manifest: Natural
    cycle: Natural
    decision: Price
    decimals: Natural
    quantity: Integer
    terms: Terms | None
    bids: dict[SideName, Natural]
    enrolled: Natural
    silent: list[Id]  # The first hundred.
    curves: dict[SideName, list[Integer | None]]  # Sums. None where an iterative cycle never asked.
    refusals: RefusalCounts  # The aggregators' signed counts.
    rounds: Natural
    invalid: list[Id] = added([])  # The first hundred of those whose proof failed.
    zones: dict[str, ZoneOutcome] = added({})  # With zones and a price. The feeder's own is under "".


class Evidence(Model):
    """All that anyone needs, beside the manifest and the roster, to check one cycle's price again."""

    manifest: Natural
    roster: Natural
    cycle: Natural
    data: bytes


class Missed(Model):
    """Cycles that the coordinator slept through. Each has the outcome `fallback`."""

    manifest: Natural
    first: Natural
    last: Natural
    reason: FallbackName = Fallback.MISSED


class Gap(Model):
    """Cycles of which a restored ledger cannot know. They may have had prices."""

    first: Natural
    last: Natural

    def covers(self, cycle: int) -> bool:
        return self.first <= cycle <= self.last


class CoordinatorState(Model):
    """The cycle that the coordinator has opened. Two fields are stored under their older names."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    position: Position
    open_message: Annotated[Open, Field(alias="opening")]
    terms: Terms | None
    price: Annotated[Price | None, Field(alias="decision")] = None
    counted: list[Id] = Field(default_factory=list)
    sum_taken: bytes | None = added(None)  # With proofs, the sum's fingerprint: a restart lets in no second.
    zone_prices: dict[Id, Price] = added({})  # For each zone of the roster. `price` is the feeder's.


State = DeviceState | AggregatorState | CoordinatorState
Record = State | Document | Receipt | Measured | SumReleased | Outcome | Evidence | Missed
