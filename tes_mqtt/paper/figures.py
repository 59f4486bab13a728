"""The paper's figures. Series differ in line or marker as well as colour, so that they print in grey."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from tes_mqtt.paper.attack_modes import Detection, Mode
from tes_mqtt.paper.day import Day
from tes_mqtt.paper.house_bid import CiphertextPoint
from tes_mqtt.paper.overhead import Overhead
from tes_mqtt.protocol.documents.rules import Scheme
from tes_mqtt.web.reports.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MUTED,
    ORANGE,
    RED,
    data_uri,
    figure,
    legend_above,
    thousands,
)

_INCHES = (8, 4)
_DPI = 300
_PRICE = "Price ($/kWh)"
_SUPERSCRIPT = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")

_ALL_WORK = {"color": BLUE, "marker": "o", "markersize": 4, "label": "All work"}
_LESS_WORK = {
    "color": ORANGE,
    "marker": "^",
    "markersize": 4.5,
    "linewidth": 1,
    "label": "Without verifying bids or signing prices",
}
_PUBLISHED = {
    "color": INK,
    "marker": "s",
    "markersize": 4,
    "markerfacecolor": "white",
    "linestyle": "--",
    "linewidth": 0.9,
    "label": "Lu, Lian, Zhu and Ma",
}


def save(path: Path, draw: Callable[[Figure], None]) -> str:
    """Writes a PNG, and returns the same figure for a page to hold."""
    with figure(*_INCHES) as drawing:
        draw(drawing)
        drawing.savefig(path, dpi=_DPI)
        return data_uri(drawing)


def draw_feeder(drawing: Figure, day: Day) -> None:
    power, price = drawing.subplots(2, sharex=True, height_ratios=(3.2, 1))
    points, length = day.feeder, day.scenario.cycle_seconds / 3600
    hours = [(point.cycle - 0.5) * length for point in points]
    limit = float(day.shown.capacity_kw) / 1000
    free = [point.uncontrolled_kw / 1000 for point in points]
    power.plot(hours, [point.load_kw / 1000 for point in points], color=BLUE, label="With control", zorder=3)
    power.plot(hours, free, color=GREY, linewidth=1, label="Without control")
    power.axhline(limit, color=RED, linestyle="--", linewidth=1, label=f"Feeder limit, {limit:g} MW")
    is_over = [load > limit for load in free]
    power.fill_between(
        hours, limit, free, where=is_over, interpolate=True, color=RED, alpha=0.15, linewidth=0
    )
    power.set(ylabel="Feeder power (MW)", ylim=(0, None))
    legend_above(power)

    paid = [float(point.price or 0) for point in points]
    base = [float(point.base_price) for point in points]
    price.step(hours, paid, where="mid", color=GREEN, linewidth=1.3, label="Clearing price")
    price.step(hours, base, where="mid", color=INK, linewidth=0.9, linestyle=":", label="Base price")
    price.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    price.set(ylabel="$/kWh", xlim=(0, len(points) * length), ylim=(0, 1.15 * max(paid)))
    price.locator_params(axis="y", nbins=3, steps=(1, 2, 5))
    price.set_xlabel(f"Time of day, {points[0].start.day} {points[0].start:%B %Y (%Z)}")
    price.legend(loc="center left", ncols=2, borderpad=0, columnspacing=1.4, bbox_to_anchor=(0, 0.7))
    drawing.align_ylabels()


def draw_demand(drawing: Figure, day: Day) -> None:
    curve, gap = drawing.subplots(2, sharex=True, height_ratios=(3.2, 1))
    prices = [float(point.price) for point in day.demand]
    limit = float(day.shown.capacity_kw) / 1000
    curve.plot(prices, [float(point.decrypted_kw) / 1000 for point in day.demand], label="Decrypted sum")
    plain = [float(point.plain_kw) / 1000 for point in day.demand]
    curve.plot(
        prices,
        plain,
        "o",
        color=INK,
        markersize=4.5,
        markevery=2,
        label="Plain sum, every second price",
        **_hollow(0.6),
    )
    curve.axhline(limit, color=RED, linestyle="--", linewidth=1, label=f"Feeder limit, {limit:g} MW")
    for point in day.demand:
        if point.price == day.shown.price:
            at = float(point.price), float(point.decrypted_kw) / 1000
            curve.plot(*at, "D", color=INK, markersize=5)
            curve.annotate(
                f"Clears at ${point.price}/kWh",
                at,
                (24, 24),
                textcoords="offset points",
                arrowprops={"arrowstyle": "-", "color": MUTED, "linewidth": 0.8, "relpos": (0, 0)},
            )
    curve.set(ylabel="Demand (MW)", ylim=(0, 1.1 * max(*plain, limit)))
    legend_above(curve)

    differences = [float(point.difference_kw) for point in day.demand]
    top = max(*differences, 10.0**-day.rules.decimals)
    gap.plot(prices, differences, color=ORANGE, label="|Decrypted − plain|")
    gap.set(xlabel=_PRICE, ylabel="Difference\n(kW)", yticks=(0, top), ylim=(-0.3 * top, 1.3 * top))
    gap.set_xlim(prices[0], prices[-1])
    gap.legend(loc="center right", borderpad=0, bbox_to_anchor=(1, 0.52))
    drawing.align_ylabels()


def draw_house(drawing: Figure, points: Sequence[CiphertextPoint], key_bits: int) -> None:
    curve, cipher = drawing.subplots(1, 2, sharex=True, gridspec_kw={"wspace": 0.06})
    prices = [float(point.price) for point in points]
    demand = [float(point.demand_kw) for point in points]
    curve.plot(prices, demand, "o-", markersize=2.5, linewidth=1)
    curve.set(
        title="The house's demand curve", xlabel=_PRICE, ylabel="Demand (kW)", ylim=(0, 1.1 * max(demand))
    )
    exponent = len(str(max(point.ciphertext for point in points))) - 1
    scaled = [point.ciphertext / 10**exponent for point in points]
    cipher.plot(prices, scaled, "o", color=INK, markersize=3, clip_on=False)
    cipher.set(title=f"Its ciphertexts, {key_bits:,}-bit key", xlabel=_PRICE, ylim=(0, None))
    cipher.set_ylabel(f"Ciphertext (× 10{str(exponent).translate(_SUPERSCRIPT)})")


def draw_attacks(drawing: Figure, detections: Sequence[Detection]) -> None:
    axes = drawing.subplots()
    numbers = [each.message for each in detections]
    true = [each.true_mode for each in detections]
    stamped = [each.with_stamps for each in detections]
    bare = [each.without_stamps for each in detections]
    axes.plot(numbers, true, "o", color=BLUE, markersize=16, label="True mode", **_hollow(1.4))
    axes.plot(numbers, stamped, "*", color=RED, markersize=7, label="Detected with stamps", zorder=3)
    axes.plot(numbers, bare, "D", color=GREEN, markersize=9, label="Detected without stamps", **_hollow(1))
    for each in detections:
        if each.without_stamps < each.true_mode:
            span = (each.without_stamps + 0.13, each.true_mode - 0.15)
            axes.vlines(each.message, *span, color=MUTED, linestyle=":", linewidth=0.9)
    names = {Mode.NONE: "No attack", Mode.FORGE: "Forge", Mode.REPLACE: "Replace", Mode.REORDER: "Reorder"}
    axes.set_yticks(list(names), [f"{name} ({mode.value})" for mode, name in names.items()])
    axes.set(xlabel="Message", ylabel="Attack mode", xticks=numbers, ylim=(0.6, 4.4))
    axes.set_xlim(0.4, numbers[-1] + 0.6)
    axes.grid(False, axis="x")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)  # Padded, for its large markers.


def draw_overhead(drawing: Figure, table: Sequence[Overhead]) -> None:
    drawing.set_figheight(5.4)
    grid = drawing.subplots(2, 3, sharex=True, sharey="row")
    schemes = {Scheme.POINTWISE: "Point-wise", Scheme.BLOCK: "Block-wise"}
    for (agent, third_party, coordinator), (scheme, name) in zip(grid, schemes.items(), strict=True):
        rows = [row for row in table if row.scheme is scheme]
        bits = [row.key_bits for row in rows]
        agent.plot(bits, [row.agent.seconds for row in rows], **_ALL_WORK)
        third_party.plot(bits, [row.third_party.seconds for row in rows], **_ALL_WORK)
        third_party.plot(bits, [row.third_party_unverified.seconds for row in rows], **_LESS_WORK)
        coordinator.plot(bits, [row.coordinator.seconds for row in rows], **_ALL_WORK)
        coordinator.plot(bits, [row.coordinator_unannounced.seconds for row in rows], **_LESS_WORK)
        for party, axes in enumerate((agent, third_party, coordinator)):
            axes.plot(bits, [float(row.published[party]) for row in rows], **_PUBLISHED)
            _log_seconds(axes)
        agent.set_ylabel(f"{name} (seconds per cycle)")
    for top, bottom, title in zip(*grid, ("Agent", "Third party", "Coordinator"), strict=True):
        top.set_title(title)
        bottom.set_xlabel("Key length (bits)")
    drawing.legend(handles=coordinator.get_lines(), loc="outside upper center", ncols=3, handlelength=3)
    drawing.align_ylabels()


def _log_seconds(axes: Axes) -> None:
    axes.set(yscale="log", xticks=range(1000, 4001, 1000))
    axes.xaxis.set_major_formatter(thousands())
    axes.yaxis.set_major_formatter(thousands())
    axes.yaxis.set_minor_locator(NullLocator())


def _hollow(edge: float) -> dict[str, Any]:
    return {"markerfacecolor": "none", "markeredgewidth": edge}
