"""How much of the possible saving the market wins, with and without the outlook. See docs/outlook.md."""

import argparse
import csv
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.tables import heading, markdown, verdict
from benchmarks.yardstick import SLOT_HOURS, Stores, solve
from tes_mqtt import simulate
from tes_mqtt.appliances.appliance import Moment
from tes_mqtt.appliances.arrays import Floats
from tes_mqtt.appliances.home import Homes, HomeState
from tes_mqtt.appliances.planner import Forecast
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.simulation.plant.neighbourhood import Neighbourhood
from tes_mqtt.simulation.population import Ownership, Population, draw_homes
from tes_mqtt.simulation.run import Simulation, open_plant
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import Schedule, make_schedule

_REPOSITORY = Path(__file__).resolve().parent.parent
_WINTER = _REPOSITORY / "examples/winter.toml"
_PRICES, _WEATHER = "prices/de_day_ahead_2024.csv", "weather/OH-Columbus_Port_Columbus_Intl_A.tmy3"
_PRICES_CLOCK, _WEATHERS_CLOCK = (timezone(timedelta(hours=hours)) for hours in (1, -5))

_CYCLE_SECONDS, _DAY = 300, 288
_CYCLE_HOURS = _CYCLE_SECONDS / 3600
_WARM_UP = 2 * _DAY
_LOOSE_KW = 10_000
_TIGHT = 1.3  # Times the highest mean load of 24 hours without a market.
_KWH_PER_GALLON_F = 62.4 / 7.4805195 / 3412.14
_UNNOTICED_F = 1  # A tank may be allowed to fall to the tap's temperature, and its element then starts.

# The planner was tuned on the days of each month that these do not score, and on winter seeds above 100.
_MONTHS, _FIRST_DAY = range(1, 12), 26  # The prices end before December's run would.
_PRICES_END = datetime(2025, 1, 1, tzinfo=_WEATHERS_CLOCK)
_WINTER_SEEDS = (0, 10, 11, 12, 13, 14)  # The example's own is the first.


class Score(NamedTuple):
    """Of the days after the warm-up."""

    cost: float
    over_kwh: float = 0
    discomfort: float = 0  # In °C-hours for a home and a day.
    cool_water: float = 0  # The share of the hot water that came from a tank below the tap's temperature.
    late_cars: int = 0
    cpu_seconds: float = 0  # Of the whole run.


def _stored_kwh(homes: Homes, state: HomeState) -> dict[str, Floats]:
    heaters = homes.appliances["water_heater"].model.heaters
    return {
        "battery": state["battery"].stored_kwh,
        "ev": -state["ev"].sessions.needed_kwh,
        "water_heater": (state["water_heater"].air_f - heaters.room_f) * heaters.gallons * _KWH_PER_GALLON_F,
    }


def _moments(schedule: Schedule) -> list[Moment]:
    return [Moment.of(schedule.weather, start, _CYCLE_SECONDS) for start in schedule.starts]


def _tap_gallons(homes: Homes, moments: Sequence[Moment]) -> Floats:
    use = homes.appliances["water_heater"].model.use
    return np.array([use.tap_gallons(now.clock_hours, now.seconds) for now in moments])


def _score(
    homes: Homes, states: Sequence[HomeState], gallons: Floats, kw: Floats, prices: Floats, limit_kw: float
) -> Score:
    """`states` begins with the one before the first cycle."""
    battery, houses = homes.appliances["battery"].model, homes.appliances["hvac"].model.houses
    gains = np.diff([state["battery"].stored_kwh for state in states], axis=0)
    wear = battery.wear_price * np.maximum(gains / battery.efficiency, -gains * battery.efficiency).sum()
    before, after = (sum(map(np.sum, _stored_kwh(homes, states[at]).values())) for at in (0, -1))
    tanks_f = np.array([state["water_heater"].air_f for state in states[1:]])
    is_cool = tanks_f < homes.appliances["water_heater"].model.heaters.tap_f - _UNNOTICED_F
    return Score(
        cost=prices @ kw * _CYCLE_HOURS + wear - (after - before) * prices.mean(),
        over_kwh=(kw - limit_kw).clip(min=0).sum() * _CYCLE_HOURS,
        discomfort=24 / 1.8 * np.mean([houses.discomfort_f(state["hvac"]) for state in states[1:]]),
        cool_water=gallons[is_cool].sum() / gallons.sum(),
    )


def in_the_market(scenario: Scenario) -> Score:
    began, rows, states = time.process_time(), [], []
    with Simulation(scenario) as simulation:
        street = simulation.households
        assert isinstance(street, Neighbourhood)
        for row in simulation.run():
            rows.append(row)
            states.append(street.state)
    seconds, rows = time.process_time() - began, rows[_WARM_UP:]
    kw, prices = np.array([(row.load_kw, row.base_price) for row in rows], dtype=float).T
    gallons = _tap_gallons(street.homes, _moments(simulation.schedule)[_WARM_UP:])
    score = _score(street.homes, states[_WARM_UP - 1 :], gallons, kw, prices, float(rows[0].capacity_kw))
    return score._replace(late_cars=sum(row.late_cars or 0 for row in rows), cpu_seconds=seconds)


class NoMarket:
    """The homes on their usual controls, which shows what they need and when."""

    def __init__(self, scenario: Scenario) -> None:
        schedule, plant = open_plant(scenario, Rule.FEEDER)
        assert isinstance(plant.homes, Neighbourhood)
        self._homes, states, usages = plant.homes.homes, [plant.homes.state], []
        moments = _moments(schedule)
        for now in moments:
            state, usage = self._homes.advance(states[-1], now)
            states.append(state)
            usages.append(usage)
        self._states, self._usages = states[_WARM_UP:], usages[_WARM_UP:]
        self._gallons = _tap_gallons(self._homes, moments[_WARM_UP:])
        self._prices = np.array([*map(schedule.base_price, schedule.starts)][_WARM_UP:], dtype=float)
        self.load_kw = np.array([usage.net_kw.sum() for usage in self._usages])

    def tight_kw(self) -> int:
        return round(_TIGHT * np.convolve(self.load_kw, np.ones(_DAY) / _DAY, "valid").max())

    def score(self, limit_kw: float) -> Score:
        return _score(self._homes, self._states, self._gallons, self.load_kw, self._prices, limit_kw)

    def optimum(self, limit_kw: float) -> Score:
        moved = {name: self._kw(name).sum(axis=1) for name in ("battery", "ev", "water_heater", "solar")}
        fixed_kw, sun_kw = self.load_kw - sum(moved.values()), -moved["solar"]
        prices, *powers = map(_in_slots, (self._prices, fixed_kw, sun_kw))
        best = solve(prices, *powers, list(self._stores()), limit_kw)
        return Score(best.cost, (best.load_kw - limit_kw).clip(min=0).sum() * SLOT_HOURS)

    def _kw(self, name: str) -> Floats:
        owners = self._homes.appliances[name].homes
        return np.array([usage.appliances_kw[name][owners] for usage in self._usages])

    def _stores(self) -> Iterator[Stores]:
        first = _stored_kwh(self._homes, self._states[0])
        battery, cars, tanks = (self._homes.appliances[name].model for name in first)
        yield Stores(
            first["battery"],
            low=battery.reserve * battery.capacity_kwh,
            top=battery.capacity_kwh,
            charge_kw=battery.power_kw,
            discharge_kw=battery.power_kw,
            efficiency=battery.efficiency,
            wear_price=battery.wear_price,
        )

        sessions = [state["ev"].sessions for state in self._states]
        trips_kw = np.diff([each.needed_kwh for each in sessions], axis=0) / _CYCLE_HOURS + self._kw("ev")
        is_home = np.array([each.hours_left > 0 for each in sessions[1:]])
        cycles = round(SLOT_HOURS / _CYCLE_HOURS)
        yield Stores(
            first["ev"],
            low=np.where(is_home[cycles - 1 :: cycles], -np.inf, 0),
            top=0,
            charge_kw=cars.chargers.power_kw * _in_slots(is_home),
            drawn=_in_slots(trips_kw) * SLOT_HOURS,
        )

        # A tank may stay as cool as its thermostat ever lets it get without a market.
        heaters, ramp = tanks.heaters, tanks.heaters.ramp
        kwh_per_f = heaters.gallons * _KWH_PER_GALLON_F
        low = (ramp.preferred_f - heaters.deadband_f - heaters.room_f) * kwh_per_f
        yield Stores(
            first["water_heater"],
            low=np.minimum(low, first["water_heater"]),
            top=(ramp.preferred_f + ramp.max_above_f - heaters.room_f) * kwh_per_f,
            charge_kw=heaters.element_kw,
            drawn=_in_slots(self._gallons) * cycles * heaters.kwh_per_tap_gallon,
            kept=np.exp(-SLOT_HOURS * heaters.loss_btu_h_f / 3412.14 / kwh_per_f),
        )


def _in_slots(by_cycle: Floats) -> Floats:
    return by_cycle.reshape(-1, round(SLOT_HOURS / _CYCLE_HOURS), *by_cycle.shape[1:]).mean(axis=1)


def _move_prices(source: Path, target: Path) -> None:
    """The German prices go on the weather's clock, so that their cheap middays fall in its sun."""
    with source.open(newline="") as given, target.open("w", newline="") as moved:
        rows, writer = csv.reader(given), csv.writer(moved)
        writer.writerow(next(rows))
        for when, price in rows:
            local = datetime.fromisoformat(when).astimezone(_PRICES_CLOCK)
            writer.writerow([local.replace(tzinfo=_WEATHERS_CLOCK).isoformat(), price])


def _repeat_winter(target: Path, days: int) -> None:
    header, *lines = _WINTER.with_name("winter-weather.csv").read_text(encoding="utf-8").splitlines()
    start, readings = (
        datetime.fromisoformat(lines[0].split(",")[0]),
        [line.split(",", 1)[1] for line in lines],
    )
    hours = (f"{start + timedelta(hours=hour)},{readings[hour % 24]}" for hour in range(24 * days + 1))
    target.write_text("\n".join([header, *hours]), encoding="utf-8")


def _rents(weather: Path, seed: int) -> list[float]:
    """Of a day without the outlook, and of a day with it after two of learning."""
    run = partial(simulate, _WINTER, weather=weather, seed=seed, plain=True)
    days = run(cycles=_DAY), run(cycles=_WARM_UP + _DAY, outlook=True)[_WARM_UP:]
    return [
        _CYCLE_HOURS * sum(float(row.price - row.base_price) * row.billed_kw for row in day) for day in days
    ]


def _planning_ms(scenario: Scenario) -> float:
    """The mean for one home with all three stores, over a day."""
    home = draw_homes(Population(), Ownership(water_heater=1, battery=1, ev=1), 1, scenario.seed)
    schedule, state, seconds = (
        make_schedule(scenario.model_copy(update={"cycles": _DAY})),
        home.first_state(),
        0.0,
    )
    for start, outlook in zip(schedule.starts, schedule.outlooks(), strict=True):
        now, began = Moment.of(schedule.weather, start, _CYCLE_SECONDS), time.process_time()
        now = home.planned(state, now, Forecast.of(outlook, start, _CYCLE_SECONDS, 1))
        seconds += time.process_time() - began
        state, _ = home.advance(state, now, np.array([float(schedule.base_price(start))]))
    return 1000 * seconds / _DAY


class Run(NamedTuple):
    no_market: Score
    optimum: Score
    today: Score
    outlook: Score


def _compare(scenario: Scenario) -> list[Run]:
    """Under a loose limit, and a tight one."""
    no_market, runs = NoMarket(scenario), []
    for limit_kw in (_LOOSE_KW, no_market.tight_kw()):
        markets = (
            in_the_market(scenario.model_copy(update={"capacity_kw": Decimal(limit_kw), "outlook": outlook}))
            for outlook in (False, True)
        )
        runs.append(Run(no_market.score(limit_kw), no_market.optimum(limit_kw), *markets))
    return runs


def _together(runs: Sequence[Run]) -> Run:
    return Run(*(Score(*each) for each in np.sum(runs, axis=0)))


def _shares(run: Run) -> list[float]:
    possible = run.no_market.cost - run.optimum.cost
    return [100 * (run.no_market.cost - each.cost) / possible for each in (run.today, run.outlook)]


def _row(name: str, form: str, values: Sequence[float], target: str, is_met: bool) -> list[str]:
    return [name, *(form.format(value) for value in values), target, verdict(is_met)]


def _targets(loose: Run, tight: Run, count: int) -> Iterator[list[str]]:
    for name, run, least in (("loose", loose, 80), ("tight", tight, 70)):
        shares, name = _shares(run), f"share of the possible saving, {name} limit"
        yield _row(name, "{:.1f} %", shares, f"{least} %", shares[1] >= least)
    today, outlook = tight.today, tight.outlook
    felt = today.discomfort / count, outlook.discomfort / count
    yield _row(
        "discomfort, tight limit, °C-hours a day", "{:.3f}", felt, "a fifth less", felt[1] <= 0.8 * felt[0]
    )
    over = today.over_kwh, outlook.over_kwh
    yield _row("energy over a tight limit", "{:.1f} kWh", over, "no more", over[1] <= over[0])
    late = today.late_cars + loose.today.late_cars, outlook.late_cars + loose.outlook.late_cars
    yield _row("late cars", "{:.0f}", late, "none", late[1] == 0)
    cpu = today.cpu_seconds + loose.today.cpu_seconds, outlook.cpu_seconds + loose.outlook.cpu_seconds
    yield _row("CPU time of the plain runs", "{:.0f} s", cpu, "at most twice", cpu[1] <= 2 * cpu[0])
    cool = [100 * each.cool_water / count for each in (today, outlook, tight.no_market)]
    yield ["hot water that was too cool, tight limit", *(f"{each:.1f} %" for each in cool[:2]), "", ""]
    yield ["the same with no market", f"{cool[2]:.1f} %", "", "", ""]


def _rent_targets(rents: Sequence[Sequence[float]]) -> Iterator[list[str]]:
    others = f"the same, mean of {len(rents) - 1} other seeds"
    for name, rent in (("a day's rent on `winter.toml`", rents[0]), (others, np.mean(rents[1:], axis=0))):
        yield _row(name, "{:.1f}", rent, "a third", rent[1] <= rent[0] / 3)


def _scenario(start: datetime, days: int, prices: Path, weather: Path) -> Scenario:
    files = {"prices": prices, "weather": weather}
    run = {"start": start, "seed": 100 * start.month + start.day, "cycles": _WARM_UP + days * _DAY}
    return Scenario.from_file(_WINTER).model_copy(update=files | run | {"plain": True})


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimum", description=__doc__)
    parser.add_argument(
        "--months", type=int, nargs="+", default=_MONTHS, choices=range(1, 13), metavar="MONTH"
    )
    parser.add_argument(
        "--day", type=int, default=_FIRST_DAY, choices=range(1, 29), metavar="DAY", help="of each month"
    )
    parser.add_argument(
        "--days", type=int, default=4, choices=range(1, 8), metavar="N", help="that are scored"
    )
    parser.add_argument("--data", type=Path, default=_REPOSITORY.parent / "shared/data", metavar="DIR")
    return parser.parse_args()


def main() -> None:
    flags = _flags()
    if missing := [name for name in (_PRICES, _WEATHER) if not (flags.data / name).is_file()]:
        sys.exit(f"error: {flags.data} lacks {' and '.join(missing)}; set --data")
    starts = [datetime(2024, month, flags.day, 12, tzinfo=_WEATHERS_CLOCK) for month in flags.months]
    if max(starts) + timedelta(days=_WARM_UP // _DAY + flags.days) > _PRICES_END:
        sys.exit("error: December's run would outlast the prices of 2024; lower --day or --days")
    columns = ("share, loose", "share, tight", "kWh over the limit")
    header = ["run", *(each for column in columns for each in (column, "with the outlook"))]
    print(heading(), "", markdown(header, []), sep="\n", flush=True)
    results = []
    # Without an outlook, every run that has a price below 0 would warn that it is off the grid.
    quiet = partial(logging.disable, logging.WARNING)
    with (
        TemporaryDirectory(prefix="tes-mqtt-bench-") as folder,
        ProcessPoolExecutor(initializer=quiet) as pool,
    ):
        prices, winter = Path(folder, "prices.csv"), Path(folder, "winter.csv")
        _move_prices(flags.data / _PRICES, prices)
        _repeat_winter(winter, 3)
        scenarios = [_scenario(start, flags.days, prices, flags.data / _WEATHER) for start in starts]
        planning_ms = _planning_ms(scenarios[0])
        for start, (loose, tight) in zip(starts, pool.map(_compare, scenarios), strict=True):
            results.append((loose, tight))
            cells = [f"{share:.0f} %" for share in (*_shares(loose), *_shares(tight))]
            cells += [f"{each.over_kwh:.0f}" for each in (tight.today, tight.outlook)]
            print(f"| {start:%F} | {' | '.join(cells)} |", flush=True)
        rents = list(pool.map(partial(_rents, winter), _WINTER_SEEDS))
    loose, tight = map(_together, zip(*results, strict=True))
    rows = [
        *_targets(loose, tight, len(results)),
        *_rent_targets(rents),
        [
            "planning, for one home and cycle",
            "",
            f"{planning_ms:.2f} ms",
            "under 3 ms",
            verdict(planning_ms < 3),
        ],
    ]
    header = [f"{len(results)} runs together", "without the outlook", "with it", "target", ""]
    print("", markdown(header, rows), sep="\n")


if __name__ == "__main__":
    main()
