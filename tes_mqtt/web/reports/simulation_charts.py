"""The charts of a simulation's report."""

from collections.abc import Callable, Iterable
from datetime import tzinfo
from decimal import Decimal
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import NDArray

from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import from_units
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.simulation.results import Simulation
from tes_mqtt.web.reports import style
from tes_mqtt.web.reports.curve_plot import draw_curves, mark_clearing

Values = NDArray[np.float64]

_MOST_STEPS = 600
_DAY_SECONDS = 86_400
_SPANS_SECONDS = (60, 300, 900, 3600, 3 * 3600, _DAY_SECONDS, 7 * _DAY_SECONDS)


class Charts:
    """A long run is drawn in steps of several cycles, which keep the peaks."""

    def __init__(self, result: Simulation) -> None:
        self._result = result
        count, seconds = len(result.rows), result.scenario.cycle_seconds
        sizes = (1, *(-(-span // seconds) for span in _SPANS_SECONDS), -(-count // _MOST_STEPS))
        self.cycles_per_step = next(size for size in sizes if count <= size * _MOST_STEPS)
        self._firsts = np.arange(0, count, self.cycles_per_step)
        # In UTC, so that a clock change neither folds nor tears the lines.
        self._edges = (
            result.rows[0].start.timestamp() + np.append(self._firsts, count) * seconds
        ) / _DAY_SECONDS
        self._middles = (self._edges[:-1] + self._edges[1:]) / 2

    def load(self, axes: Axes) -> None:
        is_feeder = self._result.rules.rule is Rule.FEEDER
        self._steps(axes, self._highest("uncontrolled_kw"), "Without the market", style.GREY, linewidth=1.2)
        load = self._highest("load_kw")
        self._steps(axes, load, "With the market", style.BLUE)
        axes.stairs(load, self._edges, fill=True, color=style.BLUE, alpha=0.08)
        limit = "Limit" if is_feeder else "All supply on offer"
        self._steps(axes, self._lowest("capacity_kw"), limit, style.RED, linestyle="--", linewidth=1.2)
        axes.set_ylim(0, axes.get_ylim()[1])
        self._finish(axes, "kW")

    def price(self, axes: Axes) -> None:
        self._steps(axes, self._highest("base_price"), "Base price", style.GREY, linewidth=1.2)
        self._steps(axes, self._highest("price"), "Market price", style.GREEN)
        self._mark(axes, (row.price is None for row in self._result.rows), "No price", style.RED)
        self._finish(axes, "Price per kWh")

    def temperatures(self, axes: Axes) -> None:
        self._line(axes, self._mean("outdoor_c"), "Outdoors", style.ORANGE)
        self._line(axes, self._mean("indoor_mean_c"), "Indoors, mean", style.BLUE)
        without = self._mean("uncontrolled_indoor_mean_c")
        self._line(axes, without, "Without the market", style.GREY, linewidth=1.2, zorder=0.9)
        axes.stairs(
            self._highest("indoor_max_c"),
            self._edges,
            baseline=self._lowest("indoor_min_c"),
            fill=True,
            color=style.BLUE,
            alpha=0.12,
            linewidth=0,
            label="All houses",
        ).sticky_edges.y.clear()
        self._finish(axes, "°C")

    def attack(self, axes: Axes) -> None:
        self._steps(axes, self._highest("plain_price"), "Price if undisturbed", style.GREY, linewidth=3.5)
        self._steps(axes, self._highest("price"), "Price", style.GREEN)
        self._mark(axes, (row.injected > 0 for row in self._result.rows), "Injected", style.RED)
        self._mark(axes, (row.detected > 0 for row in self._result.rows), "Detected", style.BLUE, 0.075)
        self._finish(axes, "Price per kWh")

    def curves(self, axes: Axes) -> None:
        assert self._result.peak
        row, outcome = self._result.peak
        sides = [Side.DEMAND] if outcome.terms else list(Side)
        draw_curves(
            axes, self._result.rules.grid, outcome.decimals, {side: outcome.curves[side] for side in sides}
        )
        if outcome.terms:
            capacity = float(from_units(outcome.terms.capacity, outcome.decimals))
            axes.axvline(capacity, color=style.RED, linestyle="--", linewidth=1.2, label="Limit")
        if row.price is not None:
            mark_clearing(axes, row.quantity_kw, row.price, "Where it clears")
        axes.set_xlim(0, axes.get_xlim()[1] * 1.03)
        axes.set(xlabel="kW", ylabel="Price per kWh")

    def _column(self, name: str) -> Values:
        cells: list[Decimal | float | None] = [getattr(row, name) for row in self._result.rows]
        return np.array([np.nan if cell is None else float(cell) for cell in cells])

    def _highest(self, name: str) -> Values:
        return np.fmax.reduceat(self._column(name), self._firsts)

    def _lowest(self, name: str) -> Values:
        return np.fmin.reduceat(self._column(name), self._firsts)

    def _mean(self, name: str) -> Values:
        sizes = np.diff(self._firsts, append=len(self._result.rows))
        return np.add.reduceat(self._column(name), self._firsts) / sizes

    def _steps(self, axes: Axes, values: Values, label: str, colour: str, **look: Any) -> None:
        axes.plot(self._edges.repeat(2)[1:-1], values.repeat(2), label=label, color=colour, **look)

    def _line(self, axes: Axes, values: Values, label: str, colour: str, **look: Any) -> None:
        times = np.concatenate((self._edges[:1], self._middles, self._edges[-1:]))
        axes.plot(times, np.pad(values, 1, "edge"), label=label, color=colour, **look)

    def _mark(self, axes: Axes, flags: Iterable[bool], label: str, colour: str, height: float = 0.03) -> None:
        """A tick along the foot of the chart for each step with a flagged cycle."""
        flagged = np.logical_or.reduceat(np.fromiter(flags, bool), self._firsts)
        if flagged.any():
            middles = self._middles[flagged]
            place = axes.get_xaxis_transform()
            axes.plot(
                middles, [height] * len(middles), "|", mew=1.5, color=colour, label=label, transform=place
            )
            axes.set_ymargin(0.14)

    def _finish(self, axes: Axes, unit: str) -> None:
        start = self._result.rows[0].start
        zone: tzinfo | None = start.tzinfo
        most = 6 if axes.figure.bbox.width / axes.figure.dpi < 6 else 12
        locator = AutoDateLocator(zone, minticks=2, maxticks=most)  # type: ignore[no-untyped-call]
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(
            ConciseDateFormatter(  # type: ignore[no-untyped-call]
                locator,
                zone,
                formats,
                zero_formats=["%Y", "%Y", "%d %b", "%d %b", *formats[4:]],
                show_offset=False,
            )
        )
        if len(self._result.rows) == 1:
            axes.set_xticks(self._edges)
        axes.yaxis.set_major_formatter(style.thousands())
        axes.set(xlim=(self._edges[0], self._edges[-1]), ylabel=unit)


def pictures(draw: Callable[[Axes], None]) -> dict[str, str]:
    """Drawn twice, because a wide chart's text cannot be read on a phone."""
    drawn = {}
    for name, width, height, columns in (("wide", 11, 3.3, 4), ("narrow", 4.2, 3.2, 2)):
        with style.figure(width, height) as figure:
            axes = figure.add_subplot()
            draw(axes)
            style.legend_above(axes, columns)
            drawn[name] = style.data_uri(figure)
    return drawn
