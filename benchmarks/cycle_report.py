"""What a live cycle measured, as tables."""

import sys

from benchmarks.live_cycle import Result
from benchmarks.tables import markdown, verdict

_FAULTS_SHOWN = 10


def summary(result: Result) -> dict[str, str]:
    setup = result.setup
    return {
        "devices": f"{setup.devices:,}",
        "leaves, each with its own Mosquitto": f"{setup.leaves}",
        "devices on each connection": f"{setup.per_connection:,}",
        "gate, s": f"{result.gate_seconds:,.0f}",
        "bytes in a bid": f"{result.bid_bytes:,}",
        "bids sent": f"{result.bids_sent:,}",
        "bids counted": f"{result.bids_counted:,}",
        **({f"the {setup.liars:,} liars named": _yes(result.liars_are_named)} if setup.liars else {}),
        "prices verified, and equal to the plain answer": f"{result.right_prices:,}",
        "decrypted sum equal to the plain sum": _yes(result.sum_is_exact),
        "refusals, alarms and failed connections": f"{result.faults.total():,}",
        **{f"{name}, s after opening": f"{seconds:.1f}" for name, seconds in result.phases.items()},
        "nothing lost, within one cycle": verdict(result.is_correct),
    }


def print_cycle(result: Result) -> None:
    header, *rows = summary(result).items()
    print("", markdown(header, rows), "", sep="\n")
    processes = (
        (
            name,
            f"{cpu:,.1f}",
            f"{1000 * cpu / result.setup.devices:.3f}",
            f"{result.peak_megabytes[name]:,.0f}",
        )
        for name, cpu in result.cpu_seconds.items()
    )
    header_of_processes = ("process", "CPU s in the cycle", "CPU ms for each device of the market", "peak MB")
    print(markdown(header_of_processes, processes), flush=True)
    for fault, count in result.faults.most_common(_FAULTS_SHOWN):
        print(f"{count:,} × {fault}", file=sys.stderr)


def _yes(is_so: bool) -> str:
    return "yes" if is_so else "no"
