"""What failing links do to a feeder on a summer day and a winter one, against having no market."""

import argparse
import logging
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.tables import markdown, verdict
from tes_mqtt import simulate
from tes_mqtt.appliances.arrays import Floats
from tes_mqtt.web.reports import style

_EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
_CYCLES_AN_HOUR = 12
_AFTERMATH_HOURS = 1  # A run ends this long after the prices return.
_LENGTHS_HOURS = (2, 6, 24)  # The last one outlasts the run.
_SEEDS = (20, 21, 22)  # The rule and the reserve were tuned on others.


class Day(NamedTuple):
    settings: dict[str, Any]
    start: datetime
    hours: float
    # When outages begin, in hours from the start.
    usual_after: float
    afters: tuple[float, ...]


_DAYS = {
    "summer": Day(
        {"houses": 100, "capacity_kw": 350},
        datetime.fromisoformat("2009-08-16T11:00"),
        12,
        3,
        (0.5, 1.5, 3, 4.5, 6, 8),
    ),
    "winter": Day(
        {"scenario": _EXAMPLES / "winter.toml"},
        datetime.fromisoformat("2025-01-15T12:00"),
        24,
        6.5,
        (1, 4, 6.5, 9, 12, 17),
    ),
    # Only with an outlook, which puts cars and batteries off until the cheapest hours, from 02:00 to 05:00.
    "cheap night": Day(
        {"scenario": _EXAMPLES / "outlook.toml", "capacity_kw": 180},
        datetime.fromisoformat("2025-01-15T16:00"),
        17,
        10.5,
        (8, 10.5, 12),
    ),
}


class Fault(NamedTuple):
    """An outage of `hours`, or else losses all day."""

    hours: float = 0
    share: float = 1
    bid_loss: float = 0
    price_loss: float = 0
    after: float | None = None  # By default, at the day's usual time.


_MILD = {
    "no prices for an hour": Fault(hours=1),
    "a fifth of the prices lost": Fault(price_loss=0.2),
    "a fifth of the bids lost": Fault(bid_loss=0.2),
}
_FAULTS = _MILD | {"no prices for nine hours": Fault(hours=9), "half cut off for three hours": Fault(3, 0.5)}


class Case(NamedTuple):
    day: str
    fault: Fault
    rides: bool = True  # Or else homes let go at once, and the reserve is 3.5 kW.


class Figures(NamedTuple):
    """A value for each seed. Peaks are multiples of the limit, and energies are what goes over it."""

    peak: Floats
    kwh: Floats
    bills: Floats


def _run(case: Case, seed: int, outlook: bool) -> list[tuple[float, float, float]]:
    """One seed's figures with the market, and without it."""
    day, fault = _DAYS[case.day], case.fault
    links: dict[str, Any] = {"bid_loss": fault.bid_loss, "price_loss": fault.price_loss}
    hours = day.hours
    if fault.hours:
        after = day.usual_after if fault.after is None else fault.after
        start = day.start + timedelta(hours=after)
        links["outages"] = [{"start": start, "minutes": 60 * fault.hours, "share": fault.share}]
        hours = min(after + fault.hours + _AFTERMATH_HOURS, hours)
    settings = day.settings | (
        {} if case.rides else {"population": {"ride_through": False}, "reserve_kw": "3.5"}
    )
    rows = simulate(
        **settings,
        outlook=outlook,
        start=day.start,
        cycles=round(hours * _CYCLES_AN_HOUR),
        seed=seed,
        links=links,
        plain=True,
    )
    limit = float(rows[0].capacity_kw)
    loads = np.array([(row.load_kw, row.uncontrolled_kw) for row in rows]).T
    bills = np.sum([(home.cost, home.uncontrolled_cost) for home in rows.homes], axis=0)
    return [
        (kw.max() / limit, (kw - limit).clip(min=0).sum() / _CYCLES_AN_HOUR, bill)
        for kw, bill in zip(loads, bills, strict=True)
    ]


class Runs:
    """Runs a case when it is first asked for, with its seeds side by side."""

    def __init__(self, pool: Executor, seeds: Sequence[int], *, outlook: bool) -> None:
        self.days = {name: day for name, day in _DAYS.items() if outlook or name != "cheap night"}
        self._started = cache(lambda case: [pool.submit(_run, case, seed, outlook) for seed in seeds])

    def figures(self, case: Case, *, of_twins: bool = False) -> Figures:
        return Figures(*np.transpose([run.result()[of_twins] for run in self._started(case)]))

    def no_market(self, day: str) -> Figures:
        return self.figures(Case(day, Fault()), of_twins=True)

    def worst(self, day: str, faults: Iterable[Fault]) -> tuple[float, float]:
        """The highest peak and the most energy over the limit, each as a multiple of no market's."""
        ratios = [np.divide(self.figures(Case(day, fault)), self.no_market(day)) for fault in faults]
        peak, energy, _ = np.max(ratios, axis=(0, 2))
        return peak, energy


def _span(values: Floats) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def _peaks(runs: Runs) -> str:
    columns = [(day, rides) for day in runs.days for rides in (False, True)]
    header = ["peak ÷ limit", *(f"{day}, {'riding' if rides else 'letting go'}" for day, rides in columns)]
    rows = [["no market", *(_span(runs.no_market(day).peak) for day, _ in columns)]]
    for name, fault in _FAULTS.items():
        rows.append([name, *(_span(runs.figures(Case(day, fault, rides)).peak) for day, rides in columns)])
    return markdown(header, rows)


def _mild_targets(runs: Runs) -> str:
    rows = []
    for day, (name, fault) in product(runs.days, _MILD.items()):
        peak, energy = runs.worst(day, [fault])
        rows.append(
            [f"{day}, {name}", f"{peak:.2f}", verdict(peak < 1), f"{energy:.3f}", verdict(energy <= 0.1)]
        )
    return markdown(
        ["worst seed ÷ no market", "peak", "below 1", "energy over the limit", "at most 0.1"], rows
    )


def _bills(runs: Runs) -> str:
    def ratio(day: str, fault: Fault) -> str:
        return _span(runs.figures(Case(day, fault)).bills / runs.figures(Case(day, Fault())).bills)

    rows = (
        [name, *(ratio(day, fault) for day in runs.days)] for name, fault in _MILD.items() if not fault.hours
    )
    return markdown(["bills ÷ those with no fault", *runs.days], rows)


def _any_outage_targets(runs: Runs) -> str:
    rows = []
    for name, day in runs.days.items():
        for after in day.afters:
            peak, energy = runs.worst(name, (Fault(hours, after=after) for hours in _LENGTHS_HOURS))
            when = f"{name}, from {day.start + timedelta(hours=after):%H:%M}"
            rows.append(
                [
                    when,
                    f"{peak:.3f}",
                    verdict(peak <= 1.1),
                    verdict(peak <= 1),
                    f"{energy:.3f}",
                    verdict(energy < 1),
                ]
            )
    header = [
        "worst seed and length ÷ no market",
        "peak",
        "at most 1.1",
        "at most 1",
        "energy over the limit",
        "below 1",
    ]
    return markdown(header, rows)


def _draw(path: Path) -> None:
    riding, released = (
        simulate(
            _EXAMPLES / "outage.toml",
            plain=True,
            cycles=15 * _CYCLES_AN_HOUR,
            population={"ride_through": rides},
        )
        for rides in (True, False)
    )
    hours = riding[0].start.hour + np.arange(len(riding) + 1) / _CYCLES_AN_HOUR
    cut = np.flatnonzero([row.lost_bids for row in riding])
    with style.figure(9, 3.3) as drawing:
        axes = drawing.add_subplot()
        axes.axvspan(
            hours[cut[0]], hours[cut[-1] + 1], color=style.RED, alpha=0.1, linewidth=0, label="Outage"
        )
        for kw, label, colour, width in (
            ([row.uncontrolled_kw for row in riding], "No market", style.GREY, 1.2),
            ([row.load_kw for row in released], "Homes let go at once", style.ORANGE, 1.2),
            ([row.load_kw for row in riding], "Homes ride through", style.BLUE, 2),
        ):
            axes.plot(hours.repeat(2)[1:-1], np.repeat(kw, 2), label=label, color=colour, linewidth=width)
        axes.axhline(
            float(riding[0].capacity_kw), color=style.RED, linestyle="--", linewidth=1.2, label="Limit"
        )
        axes.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
        axes.set(xlim=(hours[0], hours[-1]), ylim=(0, None), ylabel="kW")
        style.legend_above(axes, 5)
        drawing.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outages", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=_SEEDS, metavar="SEED")
    parser.add_argument("--quick", action="store_true", help="skip the outages of many lengths at many hours")
    parser.add_argument("--outlook", action="store_true", help="let the homes plan a day ahead")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="only draw examples/outage.toml")
    flags = parser.parse_args()
    if flags.picture:
        _draw(flags.picture)
        return
    print(f"Seeds {', '.join(map(str, flags.seeds))}.")
    quiet = partial(logging.disable, logging.WARNING)  # Or each run would repeat its warnings.
    with ProcessPoolExecutor(len(flags.seeds), initializer=quiet) as pool:
        runs = Runs(pool, flags.seeds, outlook=flags.outlook)
        tables = [*([] if flags.outlook else [_peaks]), _mild_targets, _bills]
        for table in (*tables, *([] if flags.quick else [_any_outage_targets])):
            print(f"\n{table(runs)}", flush=True)


if __name__ == "__main__":
    main()
