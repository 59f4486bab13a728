"""report.html: one self-contained page about a simulation."""

from pathlib import Path

from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.simulation.digest import Digest
from tes_mqtt.web.pages import render
from tes_mqtt.web.reports.bills import Bills
from tes_mqtt.web.reports.simulation_charts import Charts
from tes_mqtt.web.reports.style import pictures


def write_report(digest: Digest, path: Path) -> None:
    """`digest` must hold at least one cycle."""
    steps, charts, is_feeder = digest.steps, Charts(digest), digest.rules.rule is Rule.FEEDER
    bills = Bills(digest.homes, has_rebate=is_feeder)
    drawings = (
        (charts.load, True),
        (charts.appliances, charts.has_appliances),
        (charts.price, True),
        (bills.bills, True),
        (bills.discomfort, True),
        (charts.temperatures, True),
        (charts.hot_water, steps.has("hot_water_min_c")),
        (charts.charge, steps.has("battery_charge_mean") or steps.has("departure_charge_min")),
        (charts.voltage, steps.has("min_voltage_pu")),
        (charts.losses, steps.has("losses_kw")),
        (charts.curves, digest.peak),
        (charts.attack, digest.scenario.attack or digest.scenario.insider),
        (charts.attacked_load, digest.scenario.insider),
    )
    page = render(
        "report.html",
        digest=digest,
        scenario=digest.scenario,
        steps=steps,
        bills=bills,
        is_feeder=is_feeder,
        charts={draw.__name__: pictures(draw) for draw, is_shown in drawings if is_shown},
    )
    # A file's name in the notes may hold bytes that are not UTF-8.
    path.write_text(page, encoding="utf-8", errors="replace")
