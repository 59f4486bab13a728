"""A device's part in one cycle, and how much of it survives a restart."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto
from typing import Self

from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.documents.rules import Method, Rules
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.protocol.records import DeviceState, Position
from tes_mqtt.protocol.wire.bodies import Open

_MAX_STORED_BID_BYTES = 2560  # To spare an SD card.
_MAX_STORED_POINTS = 256


class Stage(Enum):
    """A turn only moves down this list, and may skip stages."""

    UNSURE = auto()  # It may have bid before a restart and lost the record, so it waits to be reminded.
    WAITING = auto()  # For the cycle's `open`.
    ASKED = auto()  # The bidder is working out its curve.
    BID = auto()  # The bid is out. Later rounds are answered from the same curve.
    RESTORED_PRICE = auto()  # It took a price before a restart, which is not in force until it comes again.
    PRICED = auto()  # It has the cycle's outcome.


@dataclass(slots=True)
class Turn:
    stage: Stage = Stage.WAITING
    round: int = 0
    opening: Open | None = None  # That round's.
    price_due: int | None = None  # Monotonic.
    # From BID on.
    curve: Curve | None = None
    answered: int = -1  # The last round.
    answer: list[Publish] = field(default_factory=list)
    resends: tuple[bytes, ...] = ()
    # From RESTORED_PRICE on.
    price: bytes | None = None  # Fingerprint.
    quantity: Decimal | None = None  # What the price awarded, unless a restart lost the curve.

    @classmethod
    def restored(cls, state: DeviceState, side: Side, rules: Rules, bid_topic: str) -> Self:
        return cls(
            Stage.RESTORED_PRICE if state.price else Stage.BID if state.has_bid else Stage.WAITING,
            curve=Curve(side, tuple(state.curve)) if state.curve else None,
            # Later rounds are not written down, so they count as answered: a restart buys no extra ones.
            answered=0 if state.bid else rules.rounds if state.has_bid else -1,
            answer=[Publish(bid_topic, state.bid)] if state.bid else [],
            price=state.price,
            quantity=None if state.quantity is None else Decimal(state.quantity),
        )

    def stored(self, position: Position, rules: Rules) -> DeviceState:
        keeps_curve = self.stage is Stage.BID and rules.points <= _MAX_STORED_POINTS
        bid = self.answer[0].payload if len(self.answer) == 1 and rules.method is Method.AUCTION else None
        return DeviceState(
            position=position,
            has_bid=self.answered >= 0,
            price=self.price,
            quantity=None if self.quantity is None else plain(self.quantity),
            curve=list(self.curve.units) if self.curve and keeps_curve else None,
            bid=bid if bid and len(bid) <= _MAX_STORED_BID_BYTES else None,
        )
