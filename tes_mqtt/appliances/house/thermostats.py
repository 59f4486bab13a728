"""Runs thermostats through one cycle, for one setpoint a house or for many at once.

Setpoints that have led to the same switching so far share one trajectory, which forks only when
the thermostat would treat them differently. A house has few trajectories however fine the grid.
A bid and the cycle that follows it both go through `run`, so they cannot disagree.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tes_mqtt.appliances.house.building import Floats, relax

Integers = NDArray[np.int64]


@dataclass(frozen=True, kw_only=True)
class State:
    temperatures_f: Floats = field(repr=False)  # Air in row 0, mass in row 1.
    running: NDArray[np.bool_] = field(repr=False)
    seconds_since_switch: Floats = field(repr=False)

    @property
    def air_f(self) -> Floats:
        air: Floats = self.temperatures_f[0]
        return air


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """What stays fixed while the thermostats run. The last axis is the house."""

    steps: int
    step_seconds: float
    decay: Floats
    idle_equilibrium_f: Floats
    running_equilibrium_f: Floats
    deadband_f: Floats
    min_on_seconds: float
    min_off_seconds: float


class Outcome(NamedTuple):
    duty: Floats  # The share of the cycle spent running, in the shape of the setpoints.
    state: State  # At the end, under the first row of setpoints.


def run(cycle: Cycle, state: State, setpoints_f: Floats, houses: slice = slice(None)) -> Outcome:
    """`setpoints_f` has a column for each of `houses`, and no column may fall from one row to the next."""
    rows, count = setpoints_f.shape
    equilibria = np.concatenate(
        [cycle.idle_equilibrium_f[:, houses], cycle.running_equilibrium_f[:, houses]], axis=1
    )
    decay, half_band = cycle.decay[..., houses], cycle.deadband_f[houses] / 2
    by_house = setpoints_f.T.ravel()

    # One entry for each trajectory. It stands for the setpoints by_house[first] to by_house[last].
    house = np.arange(count)
    first, last = house * rows, house * rows + rows - 1
    temperatures, running = state.temperatures_f[:, houses], state.running[houses]
    waited, steps_on = state.seconds_since_switch[houses], np.zeros(count)

    for _ in range(cycle.steps):
        # The unit runs for the next step under every setpoint below this threshold.
        margin = half_band[house]
        margin[waited < np.where(running, cycle.min_on_seconds, cycle.min_off_seconds)] = np.inf
        threshold = temperatures[0] + np.where(running, margin, -margin)
        runs = by_house[first] < threshold
        forks = np.flatnonzero(runs & (by_house[last] >= threshold))
        if forks.size:
            first_idle = _first_at_or_above(by_house, first[forks], last[forks], threshold[forks])
            first, last = np.concatenate([first, first_idle]), np.concatenate([last, last[forks]])
            last[forks] = first_idle - 1
            runs = np.concatenate([runs, np.zeros(forks.size, dtype=bool)])
            parent = np.concatenate([np.arange(house.size), forks])
            house, running, waited, steps_on = (
                house[parent],
                running[parent],
                waited[parent],
                steps_on[parent],
            )
            temperatures = temperatures.take(parent, axis=1)
        waited = np.where(runs == running, waited, 0) + cycle.step_seconds
        running = runs
        steps_on += running
        equilibrium = equilibria.take(house + count * running, axis=1)
        temperatures = relax(temperatures, equilibrium, decay.take(house, axis=2))

    order = np.argsort(first)
    duty = np.repeat(steps_on[order] / cycle.steps, (last - first + 1)[order]).reshape(count, rows).T
    end = State(
        temperatures_f=temperatures[:, :count], running=running[:count], seconds_since_switch=waited[:count]
    )
    return Outcome(duty, end)


def _first_at_or_above(values: Floats, below: Integers, above: Integers, thresholds: Floats) -> Integers:
    """Bisects many sorted stretches of `values` at once."""
    for _ in range(int((above - below).max() - 1).bit_length()):
        middle = (below + above) // 2
        reached = values[middle] >= thresholds
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return above
