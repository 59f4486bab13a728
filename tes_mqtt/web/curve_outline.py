"""The few points that draw a summed curve."""

from collections.abc import Sequence

from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PriceGrid


def corners(
    side: Side, units: Sequence[int | None], grid: PriceGrid, decimals: int
) -> tuple[list[float], list[float]]:
    """Quantities and prices along the staircase or, if it has gaps, of its known points."""
    known = [(quantity, index) for index, quantity in enumerate(units) if quantity is not None]
    points = known
    if len(known) == len(units):
        rising = known[::-1] if side is Side.DEMAND else known
        reached = min(0, rising[0][0])  # Net demand may start below zero.
        points = [rising[0]] if reached else []
        for quantity, index in rising:
            if quantity != reached:
                points += [(reached, index), (quantity, index)]
                reached = quantity
        if not points:
            points.append((0, grid.points - 1 if side is Side.DEMAND else 0))
        points.append((reached, 0 if side is Side.DEMAND else grid.points - 1))
    return (
        [quantity / 10**decimals for quantity, _ in points],
        [float(grid.price(index)) for _, index in points],
    )
