"""The list of commands. They import their libraries only once they run, so `--help` is quick."""

from importlib import import_module
from typing import Annotated

import typer

from tes_mqtt.cli.entry import main as main  # Scripts that 1.0 installed call it here.
from tes_mqtt.cli.options import example

app = typer.Typer(
    help="A private electricity market over MQTT: encrypted bids, signed prices.",
    epilog=example("simulate --houses 20 --cycles 12", "clear bids.csv"),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # They can show local variables, and so keys.
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# In the order in which a newcomer meets them.
_COMMANDS = (
    *("simulate", "clear", "reproduce"),
    *("init", "broker", "run", "watch", "doctor", "export", "audit"),
    *("keygen", "enroll", "revoke", "rotate", "bench"),
)
for _name in _COMMANDS:
    app.add_typer(import_module(f"tes_mqtt.cli.commands.{_name}").app)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tes-mqtt {version('tes-mqtt')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass
