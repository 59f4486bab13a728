"""A feeder's houses in the market, beside a twin of each on a fixed thermostat."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.model import WARM_UP
from tes_mqtt.inputs.series import Weather, celsius
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.simulation.population import Population, draw


@dataclass(frozen=True, kw_only=True)
class NeighbourhoodCycle:
    """Loads are means over the cycle. Indoor temperatures are those at its end."""

    load_kw: float
    uncontrolled_kw: float
    outdoor_c: float
    indoor_min_c: float
    indoor_mean_c: float
    indoor_max_c: float
    uncontrolled_indoor_mean_c: float


class Neighbourhood:
    def __init__(
        self,
        houses: int,
        population: Population,
        seed: int,
        weather: Weather,
        grid: PriceGrid,
        decimals: int,
        start: datetime,
        cycle_seconds: int,
    ) -> None:
        self._houses, state = draw(population, houses, seed)
        self._weather = weather
        self._prices = np.array(grid.prices, dtype=float)
        self._decimals = decimals
        self._seconds = cycle_seconds
        start = start.astimezone(UTC)
        self._state = self._twins = self._houses.coast(state, weather, start - WARM_UP, start)

    def max_units(self, starts: Iterable[datetime]) -> int:
        """No house bids more than this in the cycles that begin at `starts`."""
        # A running unit draws most at one extreme of the weather, so two cases a level are enough.
        extremes: dict[float, tuple[Surroundings, Surroundings]] = {}
        for start in starts:
            around = Surroundings.of(self._weather, start)
            seen = (*extremes.get(around.appliance_level, (around,)), around)
            coldest, *_, hottest = sorted(seen, key=lambda each: each.outdoor_f)
            extremes[around.appliance_level] = coldest, hottest
        cases = (around for pair in extremes.values() for around in pair)
        return max((self._houses.max_units(around, self._decimals) for around in cases), default=0)

    def curves(self, when: datetime) -> list[Curve]:
        """Each house's whole load: its air conditioner and its appliances."""
        around = Surroundings.of(self._weather, when)
        rows = self._houses.demand_units(self._state, around, self._seconds, self._prices, self._decimals)
        return [Curve(Side.DEMAND, tuple(row)) for row in rows]

    def advance(self, when: datetime, prices: Sequence[Decimal | None]) -> NeighbourhoodCycle:
        """Run the cycle that begins at `when`. A house without a price keeps its own setpoint."""
        houses, ramp = self._houses, self._houses.ramp
        if len(prices) != ramp.preferred_f.size:
            raise ValueError(f"{len(prices)} prices for {ramp.preferred_f.size} houses")
        around = Surroundings.of(self._weather, when)
        heard = np.array([ramp.typical_price if price is None else float(price) for price in prices])
        self._state, load_kw = houses.advance(self._state, around, self._seconds, ramp.setpoints_f(heard))
        self._twins, twins_kw = houses.advance(self._twins, around, self._seconds, ramp.preferred_f)
        indoor_f = self._state.air_f
        return NeighbourhoodCycle(
            load_kw=float(load_kw.sum()),
            uncontrolled_kw=float(twins_kw.sum()),
            outdoor_c=celsius(around.outdoor_f),
            indoor_min_c=celsius(float(indoor_f.min())),
            indoor_mean_c=celsius(float(indoor_f.mean())),
            indoor_max_c=celsius(float(indoor_f.max())),
            uncontrolled_indoor_mean_c=celsius(float(self._twins.air_f.mean())),
        )
