"""A thermostat's unit and steps. Everything else here counts in °F."""

from functools import lru_cache
from math import ceil, floor
from typing import Literal, NamedTuple

from tes_mqtt.appliances.house.building import fahrenheit
from tes_mqtt.inputs.series import celsius

Unit = Literal["C", "F"]


def to_fahrenheit(degrees: float, unit: Unit) -> float:
    return fahrenheit(degrees) if unit == "C" else degrees


def from_fahrenheit(degrees_f: float, unit: Unit) -> float:
    return celsius(degrees_f) if unit == "C" else degrees_f


class Dial(NamedTuple):
    unit: Unit
    step: float

    def to_f(self, degrees: float) -> float:
        return round(float(to_fahrenheit(degrees, self.unit)), 3)

    def from_f(self, degrees_f: float) -> float:
        return from_fahrenheit(degrees_f, self.unit)

    def at_or_below_f(self, degrees_f: float) -> float:
        return self.to_f(floor(self._steps(degrees_f)) * self.step)

    def at_or_above_f(self, degrees_f: float) -> float:
        return self.to_f(ceil(self._steps(degrees_f)) * self.step)

    def steps_f(self, lowest_f: float, highest_f: float) -> list[float]:
        steps = range(ceil(self._steps(lowest_f)), floor(self._steps(highest_f)) + 1)
        return [self.to_f(each * self.step) for each in steps]

    def _steps(self, degrees_f: float) -> float:
        return round(self.from_f(degrees_f) / self.step, 2)


@lru_cache(maxsize=1024)
def roundings_f(unit: Unit, sent_f: float) -> frozenset[float]:
    """What a thermostat may report after `sent_f`, if it counts in coarser steps or in the other unit."""
    other: Unit = "F" if unit == "C" else "C"
    forms = set()
    for step in (0.5, 1):
        own = Dial(unit, step)
        forms |= {own.at_or_below_f(sent_f), own.at_or_above_f(sent_f)}
    for step in (0.5, 1) if other == "C" else (1,):
        held_f = to_fahrenheit(floor(from_fahrenheit(sent_f, other) / step + 0.5) * step, other)
        forms |= {float(held_f), float(round(held_f))} if unit == "F" else {float(held_f)}
    return frozenset(forms)
