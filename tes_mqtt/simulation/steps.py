"""A run's numbers in a bounded number of steps, so that a year takes no more memory than two days."""

from dataclasses import fields
from operator import attrgetter

import numpy as np

from tes_mqtt.simulation.plant import Floats
from tes_mqtt.simulation.rows import CycleRow

MOST_STEPS = 600

_DAY_SECONDS = 86_400
_ROUND_SPANS_SECONDS = (60, 300, 900, 3600, 3 * 3600, _DAY_SECONDS, 7 * _DAY_SECONDS)
_COLUMNS = [each.name for each in fields(CycleRow) if each.name not in ("start", "status", "reason")]
_numbers_of = attrgetter(*_COLUMNS)


class Steps:
    """A step starts as one cycle. Whenever there are too many, neighbours merge into longer ones.

    Each getter takes a column of cycles.csv and gives a value for each step, or NaN where it was empty.
    """

    def __init__(self, cycle_seconds: int) -> None:
        self.cycles = 0
        self.cycles_per_step = 1
        self._cycle_seconds = cycle_seconds
        shape = (MOST_STEPS, len(_COLUMNS))
        self._highest, self._lowest = np.full(shape, np.nan), np.full(shape, np.nan)
        self._sum, self._filled = np.zeros(shape), np.zeros(shape)

    def add(self, row: CycleRow) -> None:
        if self.cycles == MOST_STEPS * self.cycles_per_step:
            self._lengthen()
        step, values = self.cycles // self.cycles_per_step, np.array(_numbers_of(row), dtype=float)
        is_filled = ~np.isnan(values)
        self._highest[step] = np.fmax(self._highest[step], values)
        self._lowest[step] = np.fmin(self._lowest[step], values)
        self._sum[step] += np.where(is_filled, values, 0)
        self._filled[step] += is_filled
        self.cycles += 1

    @property
    def edges(self) -> Floats:
        """In cycles from the start."""
        return np.append(np.arange(0, self.cycles, self.cycles_per_step), self.cycles).astype(float)

    def highest(self, column: str) -> Floats:
        return self._used(self._highest, column)

    def lowest(self, column: str) -> Floats:
        return self._used(self._lowest, column)

    def mean(self, column: str) -> Floats:
        with np.errstate(invalid="ignore"):
            return self._used(self._sum, column) / self._used(self._filled, column)

    def empty_cycles(self, column: str) -> Floats:
        return np.diff(self.edges) - self._used(self._filled, column)

    def has(self, column: str) -> bool:
        return bool(self._used(self._filled, column).any())

    def maximum(self, column: str) -> float:
        return float(np.fmax.reduce(self.highest(column)))

    def minimum(self, column: str) -> float:
        return float(np.fmin.reduce(self.lowest(column)))

    def total(self, column: str) -> float:
        return float(self._used(self._sum, column).sum())

    def _used(self, table: Floats, column: str) -> Floats:
        return table[: -(-self.cycles // self.cycles_per_step), _COLUMNS.index(column)]

    def _lengthen(self) -> None:
        seconds = self.cycles_per_step * self._cycle_seconds
        factor = -(-next((span for span in _ROUND_SPANS_SECONDS if span > seconds), 2 * seconds) // seconds)
        firsts = np.arange(0, MOST_STEPS, factor)
        for table, merge, empty in (
            (self._highest, np.fmax, np.nan),
            (self._lowest, np.fmin, np.nan),
            (self._sum, np.add, 0),
            (self._filled, np.add, 0),
        ):
            table[: firsts.size] = merge.reduceat(table, firsts)
            table[firsts.size :] = empty
        self.cycles_per_step *= factor
