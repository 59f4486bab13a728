"""Houses with their households: what they would bid, and what they then draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import ceil

import numpy as np

from tes_mqtt.appliances.house.building import BTU_H_PER_KW, Building, Floats
from tes_mqtt.appliances.house.gains import APPLIANCE_HEAT_SHARE, Surroundings
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.appliances.house.thermostats import Cycle, Integers, State, run
from tes_mqtt.inputs.series import Weather

WARM_UP = timedelta(hours=6)

_LONGEST_STEP_SECONDS = 10
_WEATHER_HELD = timedelta(minutes=5)
_SETPOINTS_PER_BATCH = 2**17  # Bounds the memory for any fleet and grid.


@dataclass(frozen=True, kw_only=True)
class Houses:
    building: Building
    ramp: Ramp
    deadband_f: Floats
    appliance_kw: Floats  # At an appliance level of 1.
    bids_appliances: bool = True  # Otherwise they only warm the house.
    min_on_seconds: float = 120
    min_off_seconds: float = 120

    def demand_units(
        self, state: State, around: Surroundings, seconds: float, prices: Floats, decimals: int
    ) -> Iterator[list[int]]:
        """For each house, its mean load at each of the rising `prices`, never understated."""
        cycle = self._cycle(around, seconds)
        running_kw, other_kw = self._loads_kw(around)
        batch = max(1, _SETPOINTS_PER_BATCH // prices.size)
        for start in range(0, running_kw.size, batch):
            houses = slice(start, start + batch)
            duty = run(cycle, state, self.ramp.setpoints_f(prices[:, np.newaxis], houses), houses).duty
            # The minimum times can make a higher setpoint run longer, but demand must not rise with price.
            envelope = np.maximum.accumulate(duty[::-1])[::-1]
            yield from _units(envelope * running_kw[houses] + other_kw[houses], decimals).T.tolist()

    def max_units(self, around: Surroundings, decimals: int) -> int:
        """The largest bid that any house could make."""
        running_kw, other_kw = self._loads_kw(around)
        return int(_units(running_kw + other_kw, decimals).max())

    def advance(
        self, state: State, around: Surroundings, seconds: float, setpoints_f: Floats
    ) -> tuple[State, Floats]:
        """The state at the end, and each house's mean load in kW."""
        duty, end = run(self._cycle(around, seconds), state, setpoints_f[np.newaxis])
        running_kw, other_kw = self._loads_kw(around)
        return end, duty[0] * running_kw + other_kw

    def coast(self, state: State, weather: Weather, start: datetime, end: datetime) -> State:
        """Pass the time on the households' own setpoints."""
        while start < end:
            stretch = min(end - start, _WEATHER_HELD)
            around = Surroundings.of(weather, start, nearest=True)
            state, _ = self.advance(state, around, stretch.total_seconds(), self.ramp.preferred_f)
            start += stretch
        return state

    def _loads_kw(self, around: Surroundings) -> tuple[Floats, Floats]:
        level = around.appliance_level if self.bids_appliances else 0
        return self.building.running_kw(around.outdoor_f), self.appliance_kw * level

    def _cycle(self, around: Surroundings, seconds: float) -> Cycle:
        building, outdoor_f = self.building, around.outdoor_f
        appliances = BTU_H_PER_KW * APPLIANCE_HEAT_SHARE * around.appliance_level * self.appliance_kw
        half_gains = (appliances + building.solar_aperture_ft2 * around.wall_sun_btu_h_ft2) / 2
        cooling = building.running_heat_btu_h(outdoor_f, around.humidity)
        steps = ceil(seconds / _LONGEST_STEP_SECONDS)
        return Cycle(
            steps=steps,
            step_seconds=seconds / steps,
            decay=building.decay(seconds / steps),
            idle_equilibrium_f=building.equilibrium_f(outdoor_f, half_gains, half_gains),
            running_equilibrium_f=building.equilibrium_f(outdoor_f, half_gains + cooling, half_gains),
            deadband_f=self.deadband_f,
            min_on_seconds=self.min_on_seconds,
            min_off_seconds=self.min_off_seconds,
        )


def _units(kw: Floats, decimals: int) -> Integers:
    return np.ceil(kw * 10.0**decimals).astype(np.int64)
