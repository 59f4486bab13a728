"""Runs thermostats through one cycle, for one setpoint a house or for many at once.

Setpoints that have led to the same switching so far share one trajectory, which forks only when
the thermostat would treat them differently. A house has few trajectories however fine the grid.
A bid and the cycle that follows it both go through `run`, so they cannot disagree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tes_mqtt.appliances.house.building import Bools, Floats, Integers, relax

SECOND_STAGE = 2  # In `State.running`: a heat pump's resistance heat.

_SECOND_STAGE_HALF_BANDS = 3  # It starts one deadband beyond the first.


@dataclass(frozen=True, kw_only=True)
class State:
    temperatures_f: Floats = field(repr=False)  # What the thermostat reads in row 0; a house's mass in row 1.
    running: Bools | Integers = field(repr=False)  # False, True or SECOND_STAGE.
    seconds_since_switch: Floats = field(repr=False)
    heating: Bools | None = field(default=None, repr=False)  # The thermostats' mode. None: all of them cool.
    setpoint_f: Floats | None = field(default=None, repr=False)  # In the cycle before, if it is known.

    @property
    def air_f(self) -> Floats:
        air: Floats = self.temperatures_f[0]
        return air


class Stage(NamedTuple):
    kw: Floats
    equilibrium_f: Floats


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """What stays fixed while the thermostats run. The last axis is the house."""

    steps: int
    step_seconds: float
    decay: Floats
    idle_equilibrium_f: Floats
    stages: Sequence[Stage]  # One or two. A second that draws nothing is not fitted.
    deadband_f: Floats
    min_on_seconds: float
    min_off_seconds: float


class Outcome(NamedTuple):
    kw: Floats  # The mean over the cycle, in the shape of the setpoints.
    state: State  # At the end, under the first row of setpoints.


def run(cycle: Cycle, state: State, setpoints_f: Floats, houses: slice = slice(None)) -> Outcome:
    """`setpoints_f` has a column for each of `houses`. No row may ask for more than the row above it."""
    rows, count = setpoints_f.shape
    # Heating is cooling with every temperature negated.
    heating = None if state.heating is None else state.heating[houses]
    sign = 1.0 if heating is None else np.where(heating, -1.0, 1.0)
    ends = (cycle.idle_equilibrium_f, *(stage.equilibrium_f for stage in cycle.stages))
    equilibria = np.concatenate([sign * end[:, houses] for end in ends], axis=1)
    decay, half_band = cycle.decay[..., houses], cycle.deadband_f[houses] / 2
    has_second = len(cycle.stages) > 1
    second_offset = _SECOND_STAGE_HALF_BANDS * np.where(cycle.stages[-1].kw[houses] > 0, half_band, np.inf)
    least_seconds = np.array([cycle.min_off_seconds, cycle.min_on_seconds, cycle.min_on_seconds])
    paths = _Trajectories(sign * setpoints_f, sign * state.temperatures_f[:, houses], state, houses)

    for _ in range(cycle.steps):
        margin = half_band[paths.house]
        margin[paths.waited < least_seconds[paths.stage]] = np.inf
        paths.wanted = paths.below(paths.temperatures[0] + np.where(paths.stage, margin, -margin)).astype(int)
        if has_second:
            offset = second_offset[paths.house]
            offset[paths.waited < least_seconds[paths.stage]] = np.inf
            offset[paths.stage == SECOND_STAGE] = -np.inf  # Once started, it lasts until the call ends.
            second = paths.below(np.where(paths.wanted, paths.temperatures[0] - offset, -np.inf))
            paths.wanted += second
            paths.second_steps += second
        paths.waited = np.where(paths.wanted == paths.stage, paths.waited, 0) + cycle.step_seconds
        paths.stage = paths.wanted
        paths.stage_sum += paths.stage
        equilibrium = equilibria.take(paths.house + count * paths.stage, axis=1)
        paths.temperatures = relax(paths.temperatures, equilibrium, decay.take(paths.house, axis=2))

    steps_by_stage = (paths.stage_sum - SECOND_STAGE * paths.second_steps, paths.second_steps)
    kw = np.zeros(paths.house.size)
    for stage, steps in zip(cycle.stages, steps_by_stage, strict=False):
        kw += steps / cycle.steps * stage.kw[houses][paths.house]
    order = np.argsort(paths.first)
    end = State(
        temperatures_f=sign * paths.temperatures[:, :count],
        running=paths.stage[:count],
        seconds_since_switch=paths.waited[:count],
        heating=heating,
        setpoint_f=setpoints_f[0],
    )
    return Outcome(np.repeat(kw[order], (paths.last - paths.first + 1)[order]).reshape(count, rows).T, end)


def never_rising(kw: Floats) -> Floats:
    """Minimum times can make a milder setpoint run longer, so each row is raised to those below it."""
    return np.maximum.accumulate(kw[::-1])[::-1]


class _Trajectories:
    """One entry for each trajectory. It stands for the setpoints from `first` to `last`, of one house."""

    def __init__(self, setpoints_f: Floats, temperatures_f: Floats, state: State, houses: slice) -> None:
        rows, count = setpoints_f.shape
        self._setpoints = setpoints_f.T.ravel()
        self._can_fork = rows > 1
        self.house = np.arange(count)
        self.first, self.last = self.house * rows, self.house * rows + rows - 1
        self.temperatures = temperatures_f
        self.stage: Integers = state.running[houses].astype(np.int64)
        self.wanted = self.stage  # For the next step.
        self.waited = state.seconds_since_switch[houses]
        self.stage_sum, self.second_steps = np.zeros(count, np.int64), np.zeros(count, np.int64)

    def below(self, threshold: Floats) -> Bools:
        """Whose setpoints are below their threshold. Those that lie on both sides of it fork first."""
        if not self._can_fork:
            return self._setpoints < threshold
        below: Bools = self._setpoints[self.first] < threshold
        forks = (below & (self._setpoints[self.last] >= threshold)).nonzero()[0]
        if not forks.size:
            return below
        split = _first_at_or_above(self._setpoints, self.first[forks], self.last[forks], threshold[forks])
        parent = np.concatenate([np.arange(self.house.size), forks])
        self.first, self.last = np.concatenate([self.first, split]), self.last[parent]
        self.last[forks] = split - 1
        self.house, self.stage, self.wanted = self.house[parent], self.stage[parent], self.wanted[parent]
        self.stage_sum, self.second_steps = self.stage_sum[parent], self.second_steps[parent]
        self.waited, self.temperatures = self.waited[parent], self.temperatures.take(parent, axis=1)
        return np.concatenate([below, np.zeros(forks.size, dtype=bool)])


def _first_at_or_above(values: Floats, below: Integers, above: Integers, thresholds: Floats) -> Integers:
    """Bisects many sorted stretches of `values` at once."""
    for _ in range(int((above - below).max() - 1).bit_length()):
        middle = (below + above) // 2
        reached = values[middle] >= thresholds
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return above
