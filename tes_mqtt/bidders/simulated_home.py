"""Simulated appliances in one home, which live by the market's cycles and need no clock."""

from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from random import Random

import numpy as np

from tes_mqtt.appliances.appliance import Moment
from tes_mqtt.appliances.arrays import whole_units
from tes_mqtt.appliances.ev import Strain
from tes_mqtt.appliances.home import Homes
from tes_mqtt.appliances.planner import Forecast
from tes_mqtt.inputs.series import Weather
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.curves import Side
from tes_mqtt.runtime.bounded_bidder import BoundedBidder

_LONGEST_CATCH_UP = timedelta(hours=1)  # Short, so that the first bid is not late.


class SimulatedHome(BoundedBidder):
    side = Side.DEMAND

    def __init__(self, home: Homes, weather: Weather, name: str = "") -> None:
        self._home = home
        self._weather = weather
        self._seed = Random(name).random()
        self._time: datetime | None = None
        self._state = home.first_state()
        self._strain = Strain()
        self._last_bid: tuple[datetime, Moment] | None = None

    def units(self, request: BidRequest) -> list[int]:
        now = self._catch_up(request.start, request.end)
        now = self._home.planned(self._state, now, Forecast.asked(request))
        self._last_bid = request.start, now
        kw = self._home.curves_kw(self._state, now, np.array(request.prices, dtype=float))
        units: list[int] = whole_units(kw[:, 0], request.decimals).tolist()
        return units

    def on_price(self, award: Award) -> None:
        if self._time == award.end:
            return
        now = self._catch_up(award.start, award.end)
        if self._last_bid and self._last_bid[0] == award.start:
            now = self._last_bid[1]
        if award.counted:  # A held price says nothing of the limit.
            self._strain = self._strain.after(award.status)
        price, quantity = np.array([[award.price], [award.quantity]], dtype=float)
        self._state, _ = self._home.advance(self._state, now, price, quantity)
        self._time = award.end

    def on_held_price(self, request: BidRequest, price: Decimal) -> None:
        """Runs the cycle as a home that has dropped its plans, within the market's bounds on a bid."""
        if self._time != request.end:
            now = self._home.followed_by(self._catch_up(request.start, request.end), np.array([False]))
            prices = np.array([float(price)])
            wanted_kw = self._home.advance(self._state, now, prices)[1].net_kw
            allowed_kw = wanted_kw.clip(float(request.min_quantity), float(request.max_quantity))
            self._state, _ = self._home.advance(self._state, now, prices, allowed_kw)
            self._time = request.end

    def _catch_up(self, start: datetime, end: datetime) -> Moment:
        """Time that had no price is spent on the usual controls."""
        earliest = start - _LONGEST_CATCH_UP
        self._state = self._home.coast(
            self._state, self._weather, max(self._time or earliest, earliest), start
        )
        self._time = start
        now = Moment.of(self._weather, start, (end - start).total_seconds(), nearest=True)
        return replace(now, is_strained=self._strain.is_high, seed=self._seed)
