"""A home as one bidder: it bids the sum of its parts, and shares its award out among them."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from decimal import Decimal

import numpy as np

from tes_mqtt.appliances.balance import Adjustable, balanced
from tes_mqtt.appliances.house.building import Integers
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.bounded_bidder import BoundedBidder
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import from_units, to_units

SIMULATED = "simulated"  # The part that stands for every appliance without a driver.

_ADJUSTABLE = ("battery", "ev", "solar")


class Home(BoundedBidder):
    """Each part gets an award of its own, whose quantity is the power that it is to draw.

    A part that made no curve for the cycle is left out of the bid, and is told that there is no price.
    """

    side = Side.DEMAND

    def __init__(self, parts: Mapping[str, BoundedBidder], other_kw: Decimal) -> None:
        self._parts = parts
        self._other_kw = other_kw
        self._started = ExitStack()
        self._last_bid: tuple[BidRequest, dict[str, Integers]] | None = None

    def start(self) -> None:
        with ExitStack() as stack:
            for part in self._parts.values():
                part.on_alarm = self.alarm
                part.start()
                stack.callback(part.close)
            self._started = stack.pop_all()

    def units(self, request: BidRequest) -> list[int] | None:
        answers = {name: part.units(request) for name, part in self._parts.items()}
        curves = {name: np.array(units) for name, units in answers.items() if units is not None}
        self._last_bid = request, curves
        if not curves:
            return None
        total: list[int] = (np.sum(list(curves.values()), axis=0) + self._other_units(request)).tolist()
        return total

    def on_price(self, award: Award) -> None:
        shares = self._shares(award)
        with ExitStack() as calls:  # So that one part's failure keeps no other from hearing.
            for name, part in self._parts.items():
                if name in shares:
                    calls.callback(part.on_price, replace(award, quantity=shares[name]))
                else:
                    calls.callback(part.on_no_price)

    def on_no_price(self) -> None:
        with ExitStack() as calls:
            for part in self._parts.values():
                calls.callback(part.on_no_price)

    def close(self) -> None:
        self._started.close()

    def _shares(self, award: Award) -> dict[str, Decimal]:
        if self._last_bid is None or self._last_bid[0].start != award.start:
            return {}
        request, curves = self._last_bid
        index = request.grid.clip(request.grid.index_at_or_above(award.price))
        shares = {name: int(curve[index]) for name, curve in curves.items()}
        wanted = from_units(sum(shares.values()) + self._other_units(request), request.decimals)
        # A bid that was not counted still binds the home, as do the limits that it was cut to.
        allowed = (
            award.quantity if award.counted else min(max(wanted, request.min_quantity), request.max_quantity)
        )
        gap = to_units(allowed - wanted, request.decimals)

        parts = (_adjustable(name, curves.get(name), index) for name in _ADJUSTABLE)
        for name, units in zip(_ADJUSTABLE, balanced(np.array(gap), *parts), strict=True):
            if name in shares:
                gap -= int(units) - shares[name]
                shares[name] = int(units)
        if SIMULATED in shares:
            shares[SIMULATED] += gap
        return {name: from_units(units, request.decimals) for name, units in shares.items()}

    def _other_units(self, request: BidRequest) -> int:
        return to_units(self._other_kw, request.decimals, round_up=True)


def _adjustable(name: str, curve: Integers | None, index: int) -> Adjustable:
    """A real appliance can be set to anything that its curve spans. All but a car can also be set to 0."""
    if curve is None:
        return Adjustable(*np.zeros(3))
    lowest = curve[-1] if name == "ev" else min(curve[-1], 0)
    return Adjustable(*np.array([curve[index], lowest, max(curve[0], 0)], dtype=float))
