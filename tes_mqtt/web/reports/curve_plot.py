"""Summed curves and where they clear, with quantity across and price up."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

from matplotlib.axes import Axes

from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.web.curve_outline import corners
from tes_mqtt.web.reports import style

_COLOURS = {Side.DEMAND: style.BLUE, Side.SUPPLY: style.ORANGE}
_WIDTHS = {Side.DEMAND: 2.8, Side.SUPPLY: 1.7}  # Both show where they coincide.


def draw_curves(
    axes: Axes, grid: PriceGrid, decimals: int, curves: Mapping[Side, Sequence[int | None]]
) -> None:
    for side, units in curves.items():
        quantities, prices = corners(side, units, grid, decimals)
        label = side.capitalize()
        if None in units:  # Nothing is known between the prices that were asked about.
            axes.plot(quantities, prices, "o:", markersize=4, color=_COLOURS[side], label=label)
        else:
            axes.plot(quantities, prices, linewidth=_WIDTHS[side], color=_COLOURS[side], label=label)
    axes.xaxis.set_major_formatter(style.thousands())
    axes.yaxis.set_major_formatter(style.thousands())


def mark_clearing(axes: Axes, quantity: Decimal, price: Decimal, label: str | None) -> None:
    axes.axhline(float(price), color=style.GREY, linewidth=0.8, linestyle=":", zorder=1)
    axes.plot(
        float(quantity),
        float(price),
        "o",
        markersize=9,
        color=style.GREEN,
        mec="white",
        label=label,
        zorder=5,
    )
