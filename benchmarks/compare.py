"""Measure tes-mqtt beside other Paillier libraries, and print each target as a ratio."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, closing
from statistics import mean, median
from typing import NamedTuple

from benchmarks.contest import TABLE_USES, Contest, Samples, each
from benchmarks.live_cycle import Result, run_cycle
from benchmarks.live_market import Setup
from benchmarks.peers import REQUIREMENTS, Peer
from benchmarks.scale import MAX_TENFOLD_RATIO
from benchmarks.simulated_day import simulate
from benchmarks.tables import heading, markdown, verdict
from tes_mqtt.cli.terminal import interrupt_on_termination

_PARTS = ["operations", "mosquitto", "simulate"]


class Row(NamedTuple):
    what: str
    ours: float  # Seconds.
    theirs: float
    ratio: float
    limit: float | None = None
    is_least: bool = False  # The limit is a lower one.

    def cells(self) -> list[str]:
        cells = [self.what, _duration(self.ours), _duration(self.theirs), f"{self.ratio:.2f}"]
        if self.limit is None:
            return [*cells, "none", ""]
        is_met = self.ratio >= self.limit if self.is_least else self.ratio <= self.limit
        return [*cells, f"{'≥' if self.is_least else '≤'} {self.limit:g}", verdict(is_met)]


def paired(what: str, ours: list[float], theirs: list[float], limit: float | None = None) -> Row:
    """The ratio is taken within each round, so a slow moment falls on both sides of it."""
    ratio = median(a / b for a, b in zip(ours, theirs, strict=True))
    return Row(what, median(ours), median(theirs), ratio, limit)


def speed_up(what: str, ours: list[float], theirs: list[float], least: float) -> Row:
    row = paired(what, ours, theirs)
    return row._replace(ratio=1 / row.ratio, limit=least, is_least=True)


def operation_rows(times: Samples) -> list[Row]:
    textbook = times["python-paillier"]
    return [
        paired("encryption with table blinding ÷ sf-heu", times["table"], times["sf-heu"], 0.9),
        paired("the same ÷ pypaillier", times["table"], times["pypaillier"]),
        paired("the same ÷ python-paillier", times["table"], textbook),
        speed_up(
            "a device's bid, times quicker than a python-paillier encryption", times["bid"], textbook, 20
        ),
        paired("aggregator per bid, in memory ÷ the floor", times["aggregator"], times["floor"], 1.5),
        paired(
            "Paillier verification ÷ a bare exponentiation", times["verify"], times["exponentiation"], 1.1
        ),
        speed_up("its throughput, two threads over one", times["two threads"], times["one thread"], 1.7),
        paired(
            "constant-time decryption ÷ python-paillier",
            times["decrypt"],
            times["python-paillier decrypt"],
            1.5,
        ),
    ]


def mosquitto_rows(contest: Contest, key_bits: int, devices: int, seconds: int) -> Iterator[Row]:
    floors: list[float] = []

    def live(count: int) -> Result:
        floors.clear()
        setup = Setup(count, 100, key_bits, seconds, seconds * 7 // 10)
        result = run_cycle(setup, lambda: floors.append(each(contest.floor, 50)))
        if not result.is_correct:
            raise SystemExit(f"error: bids or prices were lost; try a longer --cycle-seconds\n{result}")
        return result

    small, large = live(devices // 10), live(devices)
    per_bid, floor = large.cpu_seconds["aggregator"] / devices, mean(floors)
    yield Row("aggregator per bid, through Mosquitto ÷ the floor", per_bid, floor, per_bid / floor, 3)
    long, short = (result.phases["last price verified"] for result in (large, small))
    what = f"a cycle of {devices:,} devices ÷ one of {devices // 10:,}"
    yield Row(what, long, short, long / short, MAX_TENFOLD_RATIO)


def simulate_rows(peer: Peer, key_bits: int, cycles: int) -> Iterator[Row]:
    encryptions: list[float] = []
    day = simulate(key_bits, cycles, lambda: encryptions.append(peer.seconds_each("encrypt", 1)))
    per_bid, encryption = day.cpu_seconds / day.bids, mean(encryptions)
    what = "`simulate`, all CPU per bid ÷ a python-paillier encryption"
    yield Row(what, per_bid, encryption, per_bid / encryption, 0.25)
    cores = day.cpu_seconds / day.seconds
    yield Row("`simulate`, CPU time ÷ clock time", day.cpu_seconds, day.seconds, cores, 1.5, is_least=True)


def compare(key_bits: int, flags: argparse.Namespace) -> None:
    rows: list[Row] = []
    with ExitStack() as stack:
        peers = {name: stack.enter_context(closing(Peer(name, key_bits))) for name in REQUIREMENTS}
        contest = Contest(key_bits, peers)
        if "operations" in flags.only:
            rows += operation_rows(contest.run(flags.rounds))
        if "mosquitto" in flags.only:
            rows += mosquitto_rows(contest, key_bits, flags.devices, flags.cycle_seconds)
        if "simulate" in flags.only:
            rows += simulate_rows(peers["python-paillier"], key_bits, flags.cycles)
    header = [f"{key_bits:,} bits", "ours", "against", "ratio", "target", ""]
    print(f"\n{markdown(header, (row.cells() for row in rows))}\n")
    share = f"{_duration(contest.table_seconds / TABLE_USES)} of each encryption above"
    print(f"Building the table took {contest.table_seconds:.2f} s, which is {share}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.compare",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument(
        "--key-bits", type=int, nargs="+", choices=[2048, 3072], default=[2048, 3072], help="a table for each"
    )
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="the parts to run")
    parser.add_argument("--rounds", type=int, default=25, help="turns that each operation takes")
    parser.add_argument("--devices", type=int, default=10_000, help="through Mosquitto")
    parser.add_argument("--cycle-seconds", type=int, default=60, help="through Mosquitto")
    parser.add_argument("--cycles", type=int, default=288, help="simulated, with 100 houses")
    flags = parser.parse_args()
    interrupt_on_termination()
    if min(flags.rounds, flags.cycles) < 1 or flags.devices < 50 or flags.cycle_seconds < 2:
        parser.error("it needs 1 round, 1 cycle, 50 devices and 2 seconds, at least")
    print(heading(), f"Peers: {', '.join(pins[0].replace('==', ' ') for pins in REQUIREMENTS.values())}.")
    for key_bits in flags.key_bits:
        compare(key_bits, flags)


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.5 else f"{seconds:.1f} s"


if __name__ == "__main__":
    main()
