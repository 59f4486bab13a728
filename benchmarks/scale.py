"""Clear one real cycle through Mosquitto for each number of devices. Exits 1 if a bid or price is lost."""

import argparse
import sys
from itertools import pairwise

from benchmarks.live_cycle import Result, Setup, run_cycle
from benchmarks.tables import heading, markdown, verdict
from tes_mqtt.cli.terminal import interrupt_on_termination
from tes_mqtt.errors import UserError

MAX_AGGREGATOR_MEGABYTES = 400
MAX_TENFOLD_RATIO = 12


def column(result: Result) -> dict[str, str]:
    setup, peak = result.setup, result.peak_megabytes["aggregator"]
    return {
        "devices on each connection": f"{setup.per_connection:,}",
        "bytes in a bid": f"{result.bid_bytes:,}",
        "bids sent": f"{result.bids_sent:,}",
        "bids counted": f"{result.bids_counted:,}",
        "prices verified, and equal to the plain answer": f"{result.right_prices:,}",
        "decrypted sum equal to the plain sum": "yes" if result.sum_is_exact else "no",
        "refusals, alarms and lost connections": f"{result.faults.total():,}",
        **{f"{name}, s after opening": f"{seconds:.1f}" for name, seconds in result.phases.items()},
        **{
            f"CPU ms per device: {name}": f"{1000 * seconds / setup.devices:.2f}"
            for name, seconds in result.cpu_seconds.items()
        },
        **{f"peak MB: {name}": f"{megabytes:,.0f}" for name, megabytes in result.peak_megabytes.items()},
        "nothing lost, within one cycle": verdict(result.is_correct),
        f"aggregator under {MAX_AGGREGATOR_MEGABYTES} MB": verdict(peak < MAX_AGGREGATOR_MEGABYTES),
    }


def growth(small: Result, large: Result) -> tuple[float, float]:
    """How many times the clock time, from opening to the last price, and how many times all CPU time."""
    return (
        large.phases["last price verified"] / small.phases["last price verified"],
        sum(large.cpu_seconds.values()) / sum(small.cpu_seconds.values()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.scale",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--devices", type=int, nargs="+", default=[10_000, 100_000], help="a run for each")
    parser.add_argument("--per-connection", type=int, default=500, help="devices that share a connection")
    parser.add_argument(
        "--key-bits", type=int, choices=[2048, 3072], default=2048, help="of the Paillier key"
    )
    parser.add_argument("--cycle-seconds", type=int, default=300, help="each run waits for a cycle to start")
    parser.add_argument("--gate-seconds", type=int, default=0, help="0 is 70%% of the cycle")
    flags = parser.parse_args()
    interrupt_on_termination()
    if min(flags.devices) < 5 or flags.per_connection < 1 or flags.cycle_seconds < 2:
        parser.error("a run needs 5 devices, 1 device a connection and 2 seconds, at least")
    gate = flags.gate_seconds or flags.cycle_seconds * 7 // 10
    print(heading(), f"{flags.key_bits:,} bits, a {flags.cycle_seconds} s cycle, a {gate} s gate.\n")
    try:
        results = [
            run_cycle(Setup(devices, flags.per_connection, flags.key_bits, flags.cycle_seconds, gate))
            for devices in flags.devices
        ]
    except UserError as error:
        parser.error(str(error))
    columns = [column(result) for result in results]
    header = ["devices", *(f"{devices:,}" for devices in flags.devices)]
    print(markdown(header, ([name, *(each[name] for each in columns)] for name in columns[0])))
    for small, large in pairwise(results):
        if large.setup.devices == 10 * small.setup.devices:
            clock, cpu = growth(small, large)
            print(
                f"\nTen times {small.setup.devices:,} devices took {clock:.1f} × the time and {cpu:.1f} × "
                f"the CPU; target {MAX_TENFOLD_RATIO} ×: {verdict(clock <= MAX_TENFOLD_RATIO)}."
            )
    for result in results:
        for fault, count in result.faults.items():
            print(f"{result.setup.devices:,} devices: {count:,} × {fault}", file=sys.stderr)
    sys.exit(0 if all(result.is_correct for result in results) else 1)


if __name__ == "__main__":
    main()
