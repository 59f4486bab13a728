"""What the two real drivers share. No I/O: the caller passes monotonic seconds as `now`."""

import logging
from dataclasses import dataclass, field
from math import exp, inf

import numpy as np

from tes_mqtt.appliances.house.building import fahrenheit
from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.model import Houses
from tes_mqtt.appliances.house.thermostats import State
from tes_mqtt.market.bidding import BidRequest

# Outside: a DS18B20's 85 °C after a reset, its 0 °C on a shorted bus, and a room in the wrong unit.
INDOOR_RANGE_F = (fahrenheit(1), fahrenheit(50))

_ASSUMED_HUMIDITY = 0.5

_log = logging.getLogger(__name__)


def is_within(value: float | None, ends: tuple[float, float]) -> bool:
    return value is not None and ends[0] <= value <= ends[1]


class Room:
    """The latest indoor temperature, while it can be believed."""

    def __init__(self, house: Houses, stale_seconds: float) -> None:
        self._stale_seconds = stale_seconds
        self._lag_seconds = 3600 * (house.building.mass_capacity / house.building.mass_conductance).item()
        self._air_f: float | None = None
        self._read_at = -inf
        self.mass_f = 0.0  # Nobody measures walls and furniture; they follow the air with a lag.

    def record(self, air_f: float | None, now: float) -> None:
        """None, like an absurd value, ends trust in the reading before it."""
        if air_f is None or not is_within(air_f, INDOOR_RANGE_F):
            self._air_f = None
            return
        self.mass_f = air_f + (self.mass_f - air_f) * exp((self._read_at - now) / self._lag_seconds)
        self._air_f, self._read_at = air_f, now

    def air_f(self, now: float) -> float | None:
        return self._air_f if now - self._read_at <= self._stale_seconds else None


class Compressor:
    """It starts out as just stopped, since nothing is known of the moment before a restart."""

    def __init__(self, house: Houses, now: float) -> None:
        self._house = house
        self.running = False
        self.switched_at = now

    def is_held(self, now: float) -> bool:
        least = self._house.min_on_seconds if self.running else self._house.min_off_seconds
        return now - self.switched_at < least

    def is_wanted(self, air_f: float, setpoint_f: float) -> bool:
        half_band = float(self._house.deadband_f[0]) / 2
        return air_f > setpoint_f + (-half_band if self.running else half_band)

    def record(self, running: bool, now: float) -> None:
        if running != self.running:
            self.running, self.switched_at = running, now


@dataclass(frozen=True)
class Outlook:
    """A snapshot to bid from, so that the control thread need not wait for the arithmetic."""

    house: Houses = field(repr=False)
    state: State
    outdoor_f: float = field(repr=False)

    def units(self, request: BidRequest) -> list[int]:
        around = Surroundings(self.outdoor_f, _ASSUMED_HUMIDITY, wall_sun_btu_h_ft2=0, appliance_level=1)
        seconds = (request.end - request.start).total_seconds()
        prices = np.array(request.prices, dtype=float)
        return next(self.house.demand_units(self.state, around, seconds, prices, request.decimals))


def measured_state(room: Room, compressor: Compressor, now: float) -> State | None:
    air_f = room.air_f(now)
    if air_f is None:
        return None
    return State(
        temperatures_f=np.array([[air_f], [room.mass_f]]),
        running=np.array([compressor.running]),
        seconds_since_switch=np.array([now - compressor.switched_at]),
    )


class Trouble:
    """Logs a problem when it begins and when it ends, not every time that it is seen."""

    def __init__(self, all_clear: str) -> None:
        self._all_clear = all_clear
        self._problem: str | None = None

    def report(self, problem: str | None) -> None:
        if problem != self._problem:
            _log.log(logging.WARNING if problem else logging.INFO, "%s", problem or self._all_clear)
        self._problem = problem
