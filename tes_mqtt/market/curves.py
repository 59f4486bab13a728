"""Supply and demand curves, as whole units at each grid price."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from itertools import accumulate
from typing import Self

from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import Number, to_units


class Side(StrEnum):
    DEMAND = "demand"
    SUPPLY = "supply"


@dataclass(frozen=True)
class Order:
    """Buy up to `quantity` at `price` or less, or sell it at `price` or more."""

    price: Decimal
    quantity: Decimal


@dataclass(frozen=True)
class Curve:
    side: Side
    units: tuple[int, ...] = field(repr=False)  # Cheapest price first. Kept out of logs.

    def __post_init__(self) -> None:
        if set(map(type, self.units)) != {int}:
            raise ValueError("a curve needs a whole number of units at each price")
        if min(self.units) < 0:
            raise ValueError("a quantity must not be negative")
        if list(self.units) != sorted(self.units, reverse=self.side is Side.DEMAND):
            direction = "rise" if self.side is Side.DEMAND else "fall"
            raise ValueError(f"{self.side} must not {direction} as the price rises")

    @classmethod
    def from_quantities(cls, side: Side, quantities: Iterable[Number], decimals: int) -> Self:
        return cls(side, tuple(to_units(quantity, decimals) for quantity in quantities))

    @classmethod
    def from_orders(cls, side: Side, orders: Iterable[Order], grid: PriceGrid, decimals: int) -> Self:
        """Each order counts at every grid price that its limit allows."""
        steps = [0] * grid.points
        for order in orders:
            if side is Side.SUPPLY:
                first = max(grid.index_at_or_above(order.price), 0)
            else:  # Counted from the top of the grid down.
                first = max(grid.points - 1 - grid.index_at_or_below(order.price), 0)
            if first < grid.points:
                steps[first] += to_units(order.quantity, decimals)
        totals = tuple(accumulate(steps))
        return cls(side, totals if side is Side.SUPPLY else totals[::-1])

    def at(self, index: int) -> int:
        """Nothing is offered below the grid, and nothing is bid above it."""
        return self.units[index] if 0 <= index < len(self.units) else 0


def total(curves: Iterable[Curve], side: Side, points: int) -> Curve:
    """The sum, in the clear, of those curves that are on `side`."""
    rows = [curve.units for curve in curves if curve.side is side]
    return Curve(side, tuple(map(sum, zip([0] * points, *rows, strict=True))))
