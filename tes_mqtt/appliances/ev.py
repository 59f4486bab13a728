"""Electric cars that must be full by the time they leave. Energy is counted at the meter."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pydantic import model_validator

from tes_mqtt.appliances.appliance import Appliance, Moment, Readings, fill_nan, statistics
from tes_mqtt.appliances.arrays import GOLDEN_RATIO, Bools, Floats, PerHouse, lots
from tes_mqtt.appliances.balance import Adjustable
from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.appliances.planner import Forecast, Planner, Store, careful_price, share_of_power
from tes_mqtt.appliances.ranges import Draws, Range, Ranges, ranged
from tes_mqtt.appliances.settings import ApplianceSettings, Hour, single_home
from tes_mqtt.market.clearing import Status
from tes_mqtt.settings.fields import key

CHARGING_EFFICIENCY = 0.9
MILES_PER_KWH = 3.85

_RESERVE = 0.2  # No one comes home emptier than this.
_LEAST_SECONDS = 900  # Of a run and of a rest. Each start wears a contactor, and wakes the car.
_SHORT_KWH = 1e-6  # Less is a float's rounding.
# No one knows that the feeder will have room at dawn, so a plan counts its last hours as ever dearer.
_LAST_HOURS, _LAST_SURCHARGE = 4, 0.05  # Of the market's span of prices.
_END_KWH = 20  # What a car that stays beyond its plan's day may leave for later.
_STRAIN_WEIGHT = 1 / 6


@dataclass(frozen=True)
class Strain:
    """The share of recent cycles in which no price could keep the limit.

    While it is high, cars charge evenly. If they waited, all would charge at the last moment.
    """

    share: float = 0

    def after(self, status: Status) -> "Strain":
        if status is Status.FALLBACK:
            return self
        return Strain(self.share + _STRAIN_WEIGHT * ((status is Status.INFEASIBLE) - self.share))

    @property
    def is_high(self) -> bool:
        return self.share > 0.5


@dataclass(frozen=True, kw_only=True)
class Sessions:
    needed_kwh: Floats = field(repr=False)  # Still to be drawn.
    hours_left: Floats = field(repr=False)  # 0 while the car is away.
    is_on: Bools | bool = field(default=False, repr=False)
    seconds_since_switch: PerHouse = field(default=np.inf, repr=False)

    def after(self, seconds: float, kw: Floats) -> "Sessions":
        hours = seconds / 3600
        return Sessions(
            needed_kwh=np.maximum(self.needed_kwh - kw * hours, 0),
            hours_left=np.maximum(self.hours_left - hours, 0),
            is_on=kw > 0,
            seconds_since_switch=seconds + np.where((kw > 0) == self.is_on, self.seconds_since_switch, 0),
        )


@dataclass(frozen=True, kw_only=True)
class Chargers:
    power_kw: Floats
    least_kw: PerHouse = 1.4  # A charger cannot give less than 6 A.
    min_on_seconds: float = _LEAST_SECONDS
    min_off_seconds: float = _LEAST_SECONDS
    typical_price: float
    price_spread: float

    def range_kw(self, sessions: Sessions, seconds: float) -> tuple[Floats, Floats]:
        """The least that still meets the deadline, and the most. They are equal once the car is behind.

        A run or a rest that is too young goes on, unless the car is full or the deadline needs it.
        """
        hours = seconds / 3600
        most_kwh = np.minimum(self.power_kw * np.minimum(sessions.hours_left, hours), sessions.needed_kwh)
        later_kwh = self.power_kw * np.maximum(sessions.hours_left - hours, 0)
        least_kw, most_kw = np.maximum(sessions.needed_kwh - later_kwh, 0) / hours, most_kwh / hours
        shortest = np.where(sessions.is_on, self.min_on_seconds, self.min_off_seconds)
        is_held = sessions.seconds_since_switch < shortest
        must_run = (least_kw > 0) | (is_held & sessions.is_on)
        most_kw = np.where(is_held & ~must_run, 0, most_kw)
        return np.minimum(np.where(must_run, np.maximum(least_kw, self.least_kw), 0), most_kw), most_kw

    def kw_at(
        self,
        sessions: Sessions,
        seconds: float,
        prices: PerHouse,
        plan: Floats | None = None,
        turns: PerHouse = 0.5,
        is_strained: Bools | bool = False,
    ) -> Floats:
        """A column of prices gives a row of cars for each. The typical price spreads the charge evenly.

        Under strain, no price slows a car below that. Cars that plan or are strained, and want less than
        their chargers can give, take `turns`, which come from `lots`.
        """
        least_kw, most_kw = self.range_kw(sessions, seconds)
        even_kw = np.clip(
            sessions.needed_kwh / np.maximum(sessions.hours_left, seconds / 3600), least_kw, most_kw
        )
        excess = np.subtract(prices, self.typical_price)
        cheapness = np.clip(-excess / (abs(self.typical_price) or self.price_spread), 0, 1)
        dearness = np.clip(excess / self.price_spread, 0, 1)
        kw = even_kw + cheapness * (most_kw - even_kw) - dearness * (even_kw - least_kw)
        kw = np.where(kw < self.least_kw / 2, 0, np.maximum(kw, self.least_kw))
        if plan is not None:
            kw = fill_nan(self._in_turns(most_kw * share_of_power(prices, *plan), turns), kw)
        if np.any(is_strained):
            kw = np.maximum(kw, self._in_turns(even_kw, turns) * is_strained)
        return np.clip(kw, least_kw, most_kw)

    def planned(self, sessions: Sessions, forecast: Forecast, planner: Planner) -> Floats:
        """Two rows of prices: for no power, and for full power."""
        worth = planner.worth(forecast, lambda: self._store(sessions.hours_left, forecast))
        most_kwh = self.range_kw(sessions, forecast.seconds)[1] * forecast.seconds / 3600
        first, last = worth.across(-sessions.needed_kwh, most_kwh)
        return np.array([first + forecast.band / 2, last - forecast.band / 2 - forecast.haste[0]])

    def _in_turns(self, kw: Floats, turns: PerHouse) -> Floats:
        """Powers that a charger can give, whose mean over all turns is `kw`."""
        return np.where(kw <= turns * self.least_kw, 0, np.maximum(kw, self.least_kw))

    def _store(self, hours_left: Floats, forecast: Forecast) -> Store:
        """A car must be full when it leaves, so its next trip has no bearing on this visit."""
        left_after = hours_left - forecast.ends
        return Store(
            top=0,
            low=np.where(left_after > 0, -np.inf, 0),
            charge_kw=self.power_kw * np.clip(1 + left_after / forecast.hours, 0, 1),
            wear_price=_LAST_SURCHARGE * forecast.span * np.clip(1 - left_after / _LAST_HOURS, 0, 1),
            end_range=_END_KWH,
            end_worth=np.quantile(forecast.prices, 0.25, axis=0),
            end_band=2 * forecast.band,
        )


@dataclass(frozen=True, kw_only=True)
class Commutes:
    """Each car comes home at the same hour every day, having driven from half to 1½ times its mean."""

    arrival_hour: Floats
    stay_hours: Floats
    daily_kwh: Floats
    battery_kwh: PerHouse = 57.0

    def days(self, clock_hours: float) -> Floats:
        """The number of the day on which each car last came home."""
        return np.floor((clock_hours - self.arrival_hour) / 24)

    def arrived(
        self, sessions: Sessions, known_days: Floats, clock_hours: float, seconds: float, power_kw: Floats
    ) -> Sessions:
        """Plugs in the cars that have come home since `known_days`."""
        days = self.days(clock_hours)
        arrives = days > known_days
        if not arrives.any():
            return sessions
        trip_kwh = self.daily_kwh * (0.5 + (days * GOLDEN_RATIO + 1000 * self.arrival_hour) % 1)
        needed_kwh = np.minimum(
            sessions.needed_kwh + trip_kwh, (1 - _RESERVE) * self.battery_kwh / CHARGING_EFFICIENCY
        )
        # A car that came before the last cycle, as it has at the start of a run, was charging meanwhile.
        hours_home = clock_hours - self.arrival_hour - 24 * days
        needed_kwh = np.maximum(needed_kwh - power_kw * np.maximum(hours_home - seconds / 3600, 0), 0)
        return replace(
            sessions,
            needed_kwh=np.where(arrives, needed_kwh, sessions.needed_kwh),
            hours_left=np.where(arrives, np.maximum(self.stay_hours - hours_home, 0), sessions.hours_left),
        )

    def charge(self, sessions: Sessions) -> Floats:
        """From 0 to 1."""
        return 1 - sessions.needed_kwh * CHARGING_EFFICIENCY / self.battery_kwh


@dataclass(frozen=True, kw_only=True)
class Visits:
    sessions: Sessions
    days: Floats = field(repr=False)  # On which each session began.


@dataclass(frozen=True)
class Cars(Appliance[Visits]):
    NAME = "ev"

    chargers: Chargers
    commutes: Commutes

    def first_state(self) -> Visits:
        """No car has come home yet."""
        nothing = np.zeros(self.chargers.power_kw.size)
        return Visits(sessions=Sessions(needed_kwh=nothing, hours_left=nothing), days=nothing - np.inf)

    def limits_kw(self, around: Surroundings) -> tuple[PerHouse, PerHouse]:
        return 0, self.chargers.power_kw

    def curves_kw(self, state: Visits, now: Moment, prices: Floats) -> Floats:
        return self._kw_at(self._plugged_in(state, now).sessions, now, prices[:, np.newaxis])

    def respond(
        self, state: Visits, now: Moment, prices: Floats, spare_kw: Floats
    ) -> tuple[Visits, Adjustable]:
        """Usually, a car charges at full power from the moment that it is plugged in."""
        state = self._plugged_in(state, now)
        least_kw, most_kw = self.chargers.range_kw(state.sessions, now.seconds)
        kw = fill_nan(self._kw_at(state.sessions, now, prices), most_kw)
        return state, Adjustable(kw, least_kw, most_kw)

    def finish(self, state: Visits, now: Moment, prices: Floats, kw: Floats) -> tuple[Visits, Readings]:
        """A car is late if it had time to be full at the cycle's start, and no longer has."""
        before, after = state.sessions, state.sessions.after(now.seconds, kw)
        left_with = self.commutes.charge(after)[(before.hours_left > 0) & (after.hours_left == 0)]
        return replace(state, sessions=after), {
            "departures": left_with.size,
            "late_cars": int((self._is_behind(after) & ~self._is_behind(before)).sum()),
            **statistics("departure_charge_{}", left_with, "min", "mean"),
        }

    def plan(self, state: Visits, now: Moment, forecast: Forecast, planner: Planner) -> Floats:
        return self.chargers.planned(self._plugged_in(state, now).sessions, forecast, planner)

    def prices_without_plan(self, state: Visits, now: Moment, prices: Floats) -> Floats:
        return careful_price(prices, self.chargers.typical_price, self.chargers.price_spread)

    def _kw_at(self, sessions: Sessions, now: Moment, prices: Floats) -> Floats:
        turns = lots((100 * self.commutes.arrival_hour + now.seed) % 1, now.clock_hours)
        plan = now.plans.get(self.NAME)
        return self.chargers.kw_at(sessions, now.seconds, prices, plan, turns, now.is_strained)

    def _plugged_in(self, state: Visits, now: Moment) -> Visits:
        commutes, power_kw = self.commutes, self.chargers.power_kw
        sessions = commutes.arrived(state.sessions, state.days, now.clock_hours, now.seconds, power_kw)
        return Visits(sessions=sessions, days=np.maximum(state.days, commutes.days(now.clock_hours)))

    def _is_behind(self, sessions: Sessions) -> Bools:
        return sessions.needed_kwh > self.chargers.power_kw * sessions.hours_left + _SHORT_KWH


class EvSettings(ApplianceSettings):
    charger_kw: float = key("The charger's full power.", ..., ge=0.5, le=400)
    least_kw: float = key("The lowest power at which the car can charge.", 1.4, ge=0, le=400)
    min_on_seconds: float = key(
        "The shortest time for which a price starts the car.", _LEAST_SECONDS, ge=0, le=7200
    )
    min_off_seconds: float = key(
        "The shortest time for which a price stops the car.", _LEAST_SECONDS, ge=0, le=7200
    )
    battery_kwh: float = key("The capacity of the car's battery.", 57, ge=1, le=1000)
    departure_hour: Hour = key("When the car must be full; 6.5 means 06:30.", 7)
    arrival_hour: Hour = key("When a simulated car comes home.", 18)
    daily_kwh: float = key("What a simulated car uses in a mean day.", 9, ge=0, le=1000)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.least_kw > self.charger_kw:
            raise ValueError(f"least_kw, which is {self.least_kw:g}, must not be above charger_kw")
        return self

    def charger(self) -> Chargers:
        return Chargers(
            power_kw=single_home(self.charger_kw),
            least_kw=self.least_kw,
            min_on_seconds=self.min_on_seconds,
            min_off_seconds=self.min_off_seconds,
            typical_price=self.typical_price,
            price_spread=self.price_spread,
        )

    def simulated(self) -> Cars:
        commutes = Commutes(
            arrival_hour=single_home(self.arrival_hour),
            stay_hours=single_home((self.departure_hour - self.arrival_hour) % 24 or 24),
            daily_kwh=single_home(self.daily_kwh / CHARGING_EFFICIENCY),
            battery_kwh=self.battery_kwh,
        )
        return Cars(self.charger(), commutes)


class CarRanges(Ranges):
    charger_kw: Range = ranged((3.3, 11.5), 1.4, 100, "A car charger's power.")
    arrival_hour: Range = ranged((15, 20), 0, 24, "When a car comes home.")
    stay_hours: Range = ranged((11, 15), 1, 22, "How long a car stays at home.")
    daily_miles: Range = ranged((20, 50), 0, 200, "How far a car is driven in a mean day.")
    charger_min_seconds: float = key("The shortest run and the shortest rest of every car.", 0, ge=0, le=7200)

    def draw_cars(self, uniform: Draws, house: Ramp) -> Cars:
        chargers = Chargers(
            power_kw=uniform(*self.charger_kw),
            min_on_seconds=self.charger_min_seconds,
            min_off_seconds=self.charger_min_seconds,
            typical_price=self.typical_price,
            price_spread=self.price_spread,
        )
        commutes = Commutes(
            arrival_hour=uniform(*self.arrival_hour),
            stay_hours=uniform(*self.stay_hours),
            daily_kwh=uniform(*self.daily_miles) / MILES_PER_KWH / CHARGING_EFFICIENCY,
        )
        return Cars(chargers, commutes)
