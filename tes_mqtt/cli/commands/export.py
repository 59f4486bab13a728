"""`tes-mqtt export`."""

from pathlib import Path
from typing import Annotated

import typer

from tes_mqtt.cli.options import example
from tes_mqtt.errors import UserError

app = typer.Typer()


@app.command(
    epilog=example("export lab/coordinator > outcomes.csv", "export lab/devices/house-1 --by-day --verify")
)
def export(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A participant's folder; it may be running.")
    ],
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the signature on each of a device's prices.")
    ] = False,
    by_day: Annotated[bool, typer.Option("--by-day", help="Only a device's totals, one row a day.")] = False,
    timezone: Annotated[
        str, typer.Option(metavar="NAME", help="For times, and for where a day ends.")
    ] = "UTC",
) -> None:
    """Print a ledger as CSV.

    The coordinator's has each cycle's outcome and an aggregator's each sum. A device's is its
    statement: each cycle's price, quantity and cost, with totals by day.
    """
    import csv
    import sys
    from datetime import UTC

    from tes_mqtt.inputs.tables.zones import zone_from_flag
    from tes_mqtt.storage import exports, statement
    from tes_mqtt.storage.folder import LEDGER_FILE, Folder
    from tes_mqtt.storage.ledger_reader import LedgerReader

    participant, zone = Folder(folder), zone_from_flag(timezone) or UTC
    role = participant.settings.role
    if role == "registrar":
        raise UserError(f"{folder}: the registrar keeps no ledger")
    if role != "device" and (verify or by_day):
        raise UserError(f"--verify and --by-day are for a device's folder, and {folder} is the {role}'s")
    with LedgerReader(folder / LEDGER_FILE) as ledger:
        if role == "coordinator":
            rows = exports.coordinator_rows(ledger, participant.manifest().rules.cycle_ms, zone)
        elif role == "aggregator":
            rows = exports.aggregator_rows(ledger, zone)
        else:
            lines = statement.read_lines(participant, ledger, zone, verify=verify)
            if verify:  # All of them first, so that no part of a false statement is printed.
                checked = list(lines)
                print(f"{len(checked):,} prices verified", file=sys.stderr)
                lines = iter(checked)
            rows = statement.day_rows(lines) if by_day else statement.cycle_rows(lines)
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
