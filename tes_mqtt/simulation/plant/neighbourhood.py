"""A feeder's homes in the market, beside a twin of each on its usual controls."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, reduce

import numpy as np

from tes_mqtt.appliances.appliance import Moment
from tes_mqtt.appliances.arrays import Bools, Floats, Integers, PerHouse, whole_units
from tes_mqtt.appliances.ev import Cars
from tes_mqtt.appliances.home import HomeState, Usage
from tes_mqtt.appliances.house.building import FIXED_DESIGN, Design
from tes_mqtt.appliances.house.gains import Surroundings, calendar_level
from tes_mqtt.appliances.house.model import WARM_UP, Rooms
from tes_mqtt.appliances.planner import Forecast
from tes_mqtt.inputs.loads import Loads
from tes_mqtt.inputs.series import Weather, celsius
from tes_mqtt.simulation.plant.interfaces import Bounds, Compared, HomesCycle, Households
from tes_mqtt.simulation.population import Ownership, Population, draw_homes


class Neighbourhood(Households):
    def __init__(
        self,
        houses: int,
        population: Population,
        seed: int,
        weather: Weather,
        decimals: int,
        start: datetime,
        cycle_seconds: int,
        *,
        ownership: Ownership | None = None,
        exports: bool = True,
        design: Design = FIXED_DESIGN,
        loads: Loads | None = None,
    ) -> None:
        """Without `exports` no bid is below zero, and a home stores or curtails its surplus."""
        self.names = [f"house-{number}" for number in range(1, houses + 1)]
        self.export_margin = houses  # Bids are rounded up, so each home may draw a unit less than it bid.
        if loads and len(loads.names) > 1:
            self.notes = [f"loads: the {houses:,} homes take the file's {len(loads.names):,} columns in turn"]
            if "appliance_factor" not in population.model_fields_set:  # The columns differ already.
                population = population.model_copy(update={"appliance_factor": (1, 1)})
        self.homes = draw_homes(
            population, ownership or Ownership(), houses, seed, design, is_measured=bool(loads)
        )
        self._weather, self._loads, self._has_calendar = weather, loads, population.other_load == "calendar"
        self._start, self._seconds = start, cycle_seconds
        self._decimals = decimals
        self._moment = lru_cache(1)(  # Asked for twice.
            lambda when: Moment.of(weather, when, cycle_seconds, level=self._level(when))
        )
        least_kw, _ = self.homes.limits_kw(Surroundings.of(weather, start, weather.nearest(start)))
        self._generates = least_kw.any()
        self._max_export = int(whole_units(-least_kw, decimals).max()) if exports else 0
        start = start.astimezone(UTC)
        self.state = self._twins = self.homes.coast(
            self.homes.first_state(), weather, start - WARM_UP, start, self._level
        )
        self._last_bids: tuple[Floats, Integers] | None = None  # With their prices, until the cycle is run.
        self._forecast: Forecast | None = None
        self._is_strained = np.full(houses, False)
        self._planned: Moment | None = None  # Likewise.

    def bounds(self, starts: Iterable[datetime]) -> Bounds:
        # Cooling draws most at one extreme of the weather, so for it two cases a level are enough.
        extremes: dict[float, tuple[Surroundings, Surroundings]] = {}
        # Measured load has too many levels, so each home's highest stands for them all.
        highest = reduce(np.maximum, map(self._measured_kw, starts)) if self._loads else None
        for start in starts:
            level = self._level(start) if highest is None else highest
            around = Surroundings.of(self._weather, start, self._weather.at(start), level)
            case = 0 if self._loads else float(around.appliance_level)
            seen = (*extremes.get(case, (around,)), around)
            coldest, *_, hottest = sorted(seen, key=lambda each: each.outdoor_f)
            extremes[case] = coldest, hottest
        cases = (self.homes.limits_kw(around)[1] for pair in extremes.values() for around in pair)
        return Bounds(
            max((int(whole_units(kw, self._decimals).max()) for kw in cases), default=0), self._max_export
        )

    def expect(self, forecast: Forecast | None, *, is_strained: Bools) -> None:
        self._forecast, self._is_strained = forecast, is_strained

    def drop_plans(self, unpriced: Bools) -> None:
        if self._planned and unpriced.any():
            self._planned = self.homes.followed_by(self._planned, ~unpriced)

    def bids(self, when: datetime, prices: Floats) -> Integers:
        cars = self.homes.appliances.get(Cars.NAME)
        now = replace(self._moment(when), is_strained=self._is_strained[cars.homes] if cars else False)
        self._planned = self.homes.planned(self.state, now, self._forecast)
        kw = self.homes.curves_kw(self.state, self._planned, prices)
        units = np.maximum(whole_units(kw, self._decimals), -self._max_export).T
        self._last_bids = prices, units
        return units

    def advance(self, when: datetime, prices: Floats) -> Compared:
        if len(prices) != len(self.names):
            raise ValueError(f"{len(prices)} prices for {len(self.names)} houses")
        now = self._moment(when)
        self.state, usage = self.homes.advance(
            self.state, self._planned or now, prices, self._bids_kw(prices)
        )
        self._twins, twins_usage = self.homes.advance(self._twins, now)
        self._last_bids = self._planned = None
        return Compared(
            celsius(now.around.outdoor_f),
            self._describe(self.state, usage),
            self._describe(self._twins, twins_usage),
        )

    def _level(self, when: datetime) -> PerHouse | None:
        """Of the other load. None stands for the usual day's."""
        if self._loads:
            return self._measured_kw(when)
        return calendar_level(self._weather, when) if self._has_calendar else None

    def _measured_kw(self, when: datetime) -> Floats:
        """A file need not cover the warm-up, which gets the first cycle's load."""
        assert self._loads
        return np.resize(self._loads.mean_kw(max(when, self._start), self._seconds), len(self.names))

    def _bids_kw(self, heard: Floats) -> Floats | None:
        """What each home bid at its price. Without generation, homes keep to their bids unaided."""
        if not (self._generates and self._last_bids):
            return None
        prices, units = self._last_bids
        indices = np.searchsorted(prices, heard).clip(max=prices.size - 1)
        kw: Floats = units[np.arange(heard.size), indices] / 10.0**self._decimals
        dropped = self._planned.dropped if self._planned else None
        return kw if dropped is None else np.where(dropped, np.nan, kw)  # Those bids came from plans.

    def _describe(self, state: HomeState, usage: Usage) -> HomesCycle:
        rooms = self.homes.appliances[Rooms.NAME].model
        assert isinstance(rooms, Rooms)
        return HomesCycle(
            load_kw=usage.net_kw,
            discomfort_c=rooms.houses.discomfort_f(state[Rooms.NAME]) / 1.8,
            appliances_kw={name: float(kw.sum()) for name, kw in usage.appliances_kw.items()},
            readings=usage.readings,
        )
