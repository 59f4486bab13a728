"""An air conditioner in a simulated house, which lives by the market's cycles and needs no clock."""

from datetime import datetime, timedelta

import numpy as np

from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.thermostats import State
from tes_mqtt.drivers.aircon.settings import AirConditionerSettings
from tes_mqtt.inputs.series import Weather
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.bounded_bidder import BoundedBidder
from tes_mqtt.market.curves import Side

_LONGEST_CATCH_UP = timedelta(hours=1)  # Short, so that the first bid is not late.


class SimulatedAirConditioner(BoundedBidder):
    side = Side.DEMAND

    def __init__(self, settings: AirConditionerSettings, weather: Weather) -> None:
        self._house = settings.house()
        self._weather = weather
        self._time: datetime | None = None
        self._state = State(
            temperatures_f=np.array([self._house.ramp.preferred_f] * 2),
            running=np.array([False]),
            seconds_since_switch=np.zeros(1),
        )

    def units(self, request: BidRequest) -> list[int]:
        around = self._catch_up(request.start)
        seconds = (request.end - request.start).total_seconds()
        prices = np.array(request.prices, dtype=float)
        return next(self._house.demand_units(self._state, around, seconds, prices, request.decimals))

    def on_price(self, award: Award) -> None:
        if self._time == award.end:
            return
        around = self._catch_up(award.start)
        setpoint_f = self._house.ramp.setpoints_f(float(award.price))
        seconds = (award.end - award.start).total_seconds()
        self._state, _ = self._house.advance(self._state, around, seconds, setpoint_f)
        self._time = award.end

    def _catch_up(self, now: datetime) -> Surroundings:
        """Time that had no price is spent on the owner's setpoint."""
        earliest = now - _LONGEST_CATCH_UP
        self._state = self._house.coast(
            self._state, self._weather, max(self._time or earliest, earliest), now
        )
        self._time = now
        return Surroundings.of(self._weather, now, nearest=True)
