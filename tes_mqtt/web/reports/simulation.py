"""report.html: one self-contained page about a simulation."""

from collections import Counter
from pathlib import Path

from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.simulation.results import Simulation
from tes_mqtt.web.pages import render
from tes_mqtt.web.reports.simulation_charts import Charts, pictures


def write_report(result: Simulation, path: Path) -> None:
    """`result` must hold at least one cycle."""
    rows, charts = result.rows, Charts(result)
    drawings = {"load": charts.load, "price": charts.price, "temperatures": charts.temperatures}
    if result.peak:
        drawings["curves"] = charts.curves
    if result.scenario.attack:
        drawings["attack"] = charts.attack
    devices = result.scenario.houses + len(result.scenario.suppliers)
    page = render(
        "report.html",
        result=result,
        scenario=result.scenario,
        rows=rows,
        is_feeder=result.rules.rule is Rule.FEEDER,
        charts={name: pictures(draw) for name, draw in drawings.items()},
        cycles_per_step=charts.cycles_per_step,
        statuses=Counter(f"{row.status} ({row.reason})" if row.reason else row.status for row in rows),
        prices=[row.price for row in rows if row.price is not None],
        over=sum(round(row.load_kw, 3) > float(row.capacity_kw) for row in rows),
        over_without=sum(round(row.uncontrolled_kw, 3) > float(row.capacity_kw) for row in rows),
        warming=max(row.indoor_mean_c - row.uncontrolled_indoor_mean_c for row in rows),
        lost=sum(row.price is None and row.plain_price is not None for row in rows),
        shifts=[
            abs(row.price - row.plain_price)
            for row in rows
            if row.price is not None and row.plain_price is not None and row.price != row.plain_price
        ],
        unpriced=sum(devices - row.priced_devices for row in rows if row.price is not None),
    )
    # A file's name in the notes may hold bytes that are not UTF-8.
    path.write_text(page, encoding="utf-8", errors="replace")
