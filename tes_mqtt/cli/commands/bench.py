"""`tes-mqtt bench`."""

from typing import Annotated

import typer

from tes_mqtt.cli.options import KeyBits, Proofs, Signature, example, from_flags

app = typer.Typer()


@app.command(epilog=example("bench", "bench --key-bits 3072 --max-devices 50000 --gate-seconds 150 --json"))
def bench(
    context: typer.Context,
    key_bits: KeyBits = None,
    signature: Signature = None,
    proofs: Proofs = None,
    max_devices: Annotated[
        int | None, typer.Option(metavar="N", help="More devices make a bid longer. [default: 1000]")
    ] = None,
    cycle_seconds: Annotated[
        str | None, typer.Option(metavar="N", help="For the estimate. [default: 300]")
    ] = None,
    gate_seconds: Annotated[
        str | None, typer.Option(metavar="N", help="For the estimate. [default: half a cycle, at most 60]")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Measure this machine, to size a deployment.

    It times the cryptography and each role's work in a small real market, then estimates how many
    devices fit a cycle. It needs no market or broker of yours.
    """
    import json
    from dataclasses import asdict

    from tes_mqtt.bench.report import BenchPlan, measure
    from tes_mqtt.cli.output.bench_table import as_table
    from tes_mqtt.cli.terminal import interrupt_on_termination, start_logging
    from tes_mqtt.transport.embedded_broker import embedded_broker

    start_logging()
    interrupt_on_termination()
    plan = from_flags(BenchPlan, {key: value for key, value in context.params.items() if key != "as_json"})
    with embedded_broker() as endpoint:
        report = measure(plan, endpoint)
    print(json.dumps(asdict(report), indent=2) if as_json else as_table(report))
