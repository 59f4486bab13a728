"""All that `tes-mqtt simulate` costs: start-up, keys, tables, houses, broker, workers and report."""

import csv
import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil  # type: ignore[import-untyped]

from benchmarks.processes import TES_MQTT, started


class Day(NamedTuple):
    bids: int
    cpu_seconds: float
    seconds: float


def simulate(key_bits: int, cycles: int, meanwhile: Callable[[], object], *flags: str) -> Day:
    """`meanwhile` is called about once a second."""
    with TemporaryDirectory(prefix="tes-mqtt-bench-") as folder:
        command = [
            *TES_MQTT,
            "simulate",
            "--key-bits",
            str(key_bits),
            "--cycles",
            str(cycles),
            "--out",
            folder,
            *flags,
        ]
        log, before, began = Path(folder, "simulate.log"), _children_seconds(), time.monotonic()
        status = None
        with started(command, log) as process:
            while status is None:
                meanwhile()
                with suppress(psutil.TimeoutExpired):
                    status = process.wait(1)
        seconds = time.monotonic() - began
        if status:
            sys.exit(f"error: simulate failed:\n{log.read_text()}")
        with Path(folder, "cycles.csv").open(newline="") as table:
            bids = sum(int(row["bids"]) for row in csv.DictReader(table))
    return Day(bids, _children_seconds() - before, seconds)


def _children_seconds() -> float:
    """Of the processes that have ended, and of those that they waited for: the broker and the workers."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
