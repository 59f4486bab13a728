"""Runs a scenario for a person: progress, pace, dashboard, files and summary."""

import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import typer

from tes_mqtt.cli.options import broker_for, make_output_folder
from tes_mqtt.cli.terminal import progress
from tes_mqtt.logs import log
from tes_mqtt.market.numbers import plain
from tes_mqtt.simulation.feeder_day import FeederDay
from tes_mqtt.simulation.recorder import Recorder
from tes_mqtt.simulation.results import Simulation
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import make_schedule
from tes_mqtt.testbed.market import Observer, ignore

_INTERRUPTED = 130


def run_simulation(scenario: Scenario, folder: Path) -> None:
    schedule = make_schedule(scenario)
    for note in schedule.notes:
        log.info(note)
    devices = scenario.houses + len(scenario.suppliers)
    day = FeederDay(scenario, schedule, folder, lambda names: progress(names, "Making keys", devices))
    make_output_folder(scenario.out)
    try:
        with ExitStack() as stack:
            observe = _serve_dashboard(stack, scenario, day)
            credentials = (scenario.broker_ca, scenario.broker_user, scenario.broker_password_file)
            endpoint = stack.enter_context(broker_for(scenario.broker, *credentials))
            cycles = stack.enter_context(closing(day.run(endpoint, observe)))
            due = time.monotonic()
            for _ in progress(cycles, "Cycles", len(schedule.starts)):
                if scenario.speed:
                    due = max(due + scenario.cycle_seconds / scenario.speed, time.monotonic())
                    time.sleep(max(due - time.monotonic(), 0))
    except KeyboardInterrupt:
        log.warning(f"stopped after {len(day.result.rows):,} of {len(schedule.starts):,} cycles")
        raise typer.Exit(_INTERRUPTED) from None
    finally:
        if day.result.rows:  # What has run is kept, whatever ended it.
            _write_results(day.result)


def _serve_dashboard(stack: ExitStack, scenario: Scenario, day: FeederDay) -> Observer:
    if scenario.dashboard is None:
        return ignore
    from tes_mqtt.web.dashboard.server import serving

    ledger = Path(stack.enter_context(TemporaryDirectory(prefix="tes-mqtt-"))) / "ledger.sqlite"
    recorder = stack.enter_context(closing(Recorder(day.new_market.manifest, ledger, scenario.speed)))
    stack.enter_context(serving(scenario.dashboard, [(recorder.monitor, ledger)]))
    return recorder.observe


def _write_results(result: Simulation) -> None:
    from tes_mqtt.web.reports.simulation import write_report

    out = result.scenario.out
    result.write_csv(out / "cycles.csv")
    write_report(result, out / "report.html")
    print(
        _summary(result),
        f"report       {out / 'report.html'}",
        f"data         {out / 'cycles.csv'}",
        sep="\n",
    )


def _summary(result: Simulation) -> str:
    rows, scenario = result.rows, result.scenario
    statuses = ", ".join(
        f"{count:,} {status}" for status, count in Counter(row.status for row in rows).items()
    )
    prices = [row.price for row in rows if row.price is not None]
    peaks = {"market": [row.load_kw for row in rows], "no market": [row.uncontrolled_kw for row in rows]}
    lines = [f"cycles       {len(rows):,} from {rows[0].start:%Y-%m-%d %H:%M %Z}: {statuses}"]
    for name, loads in peaks.items():
        over = sum(round(load, 3) > float(row.capacity_kw) for load, row in zip(loads, rows, strict=True))
        lines.append(f"{name:12} peak {max(loads):,.1f} kW, over the limit in {over:,} cycles")
    if prices:
        lines.append(f"price        {plain(min(prices))} to {plain(max(prices))} per kWh")
    lines.append(
        f"encrypted    {sum(row.bids for row in rows):,} bids in {result.seconds:,.0f} s; "
        f"largest plaintext error {max(row.plaintext_error for row in rows).normalize():f}"
    )
    false_alarms = f"{sum(row.false_alarms for row in rows):,} false alarms"
    if scenario.attack:
        named = ", ".join(f"{count:,} as {name}" for name, count in result.detected_as.items()) or "none"
        injected, moved = sum(row.injected for row in rows), sum(row.price != row.plain_price for row in rows)
        lines.append(f"attack       {scenario.attack} on {scenario.attack_link}: {injected:,} injected")
        lines.append(f"detected     {named}; {false_alarms}; price changed in {moved:,} cycles")
    else:
        lines.append(f"attack       none; {false_alarms}")
    return "\n".join(lines)
