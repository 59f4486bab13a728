"""`tes-mqtt keygen`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from tes_mqtt.cli.options import BrokerPasswordFile, example, from_flags

app = typer.Typer()


@app.command(epilog=example("keygen attic --invitation invitation.toml --profile relay.toml"))
def keygen(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
    invitation: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The registrar's invitation.toml. [default: the one beside FOLDER]"
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(metavar="ID", help="[default: the folder's name]")] = None,
    profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Has a [bidder] table. [default: a simulated bidder]")
    ] = None,
    side: Annotated[
        Literal["demand", "supply"] | None, typer.Option(help="[default: the profile's, or else demand]")
    ] = None,
    aggregator: Annotated[
        str | None, typer.Option(metavar="NAME", help="The leaf to bid to. [default: chosen by the name]")
    ] = None,
    signature: Annotated[
        Literal["ed25519", "paillier"] | None, typer.Option(help="[default: the market's]")
    ] = None,
    max_kw: Annotated[
        str | None,
        typer.Option(metavar="N", help="The most that it will bid. [default: the market's maximum]"),
    ] = None,
    max_export_kw: Annotated[
        str | None, typer.Option(metavar="N", help="The most that it will export. [default: the market's]")
    ] = None,
    broker_password_file: BrokerPasswordFile = None,
) -> None:
    """Make a new device's folder, keys and request to join.

    Run it on the device. Its private keys stay in FOLDER; only FOLDER/request.cose goes to the
    registrar, for `enroll`.
    """
    from tes_mqtt.admin.membership.new_device import JoinPlan, create_device
    from tes_mqtt.cli.terminal import interrupt_on_termination, start_logging

    start_logging()
    interrupt_on_termination()
    plan = from_flags(JoinPlan, {key: value for key, value in context.params.items() if key != "folder"})
    print(create_device(folder, plan))
