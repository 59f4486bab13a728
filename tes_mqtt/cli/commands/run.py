"""`tes-mqtt run`."""

from pathlib import Path
from typing import Annotated

import typer

from tes_mqtt.cli.options import Dashboard, LogFormat, example

app = typer.Typer()


@app.command(epilog=example("run lab/coordinator --dashboard 8080", "run lab/devices/house-1", "run lab"))
def run(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER...", help="Participants' folders, or a folder of them.")
    ],
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this broker, not the settings'.")
    ] = None,
    dashboard: Dashboard = None,
    dashboard_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            envvar="TES_MQTT_DASHBOARD_HOST",
            help="Answer only to this host name or address, and to localhost. Repeat it for more.",
        ),
    ] = None,
    log_format: LogFormat = "text",
) -> None:
    """Run participants of a live market until stopped.

    They may start in any order, before or after the broker. Each cycle's result goes to standard
    output, and the log to standard error.
    """
    from tes_mqtt.cli.live_process import run_participants
    from tes_mqtt.cli.spool import spooled_output
    from tes_mqtt.cli.terminal import start_logging

    start_logging(log_format, timed=True)
    with spooled_output():
        run_participants(folders, broker, dashboard, dashboard_host or [])
