"""Measures each ledger's growth, and a device's writes, in a live market. Linux only.

    python -m tests.storage.growth [FLAGS FOR init]

Cycles are short, but the device's files are flushed after each of its writes. That is what the kernel
does between the writes of five-minute cycles, so the bytes per cycle are the same.
"""

import os
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tes_mqtt.storage.files import sync_path
from tests.brokers import Mosquitto
from tests.labs import Lab

CYCLES = int(os.environ.get("CYCLES", "144"))
CYCLE_SECONDS = 2


def size(folder):
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as database:
        return database.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()[0]


def measure(lab):
    lab.start(*lab.everyone)
    lab.wait_for_cycles(2)
    places = ["coordinator", "aggregator", lab.devices[0]]
    device = psutil.Process(lab.processes[places[-1]].pid)

    def figures():
        return {f"{place} grows": size(lab.path / place) for place in places} | {
            "the device writes": device.io_counters().write_bytes
        }

    before, end = figures(), time.monotonic() + CYCLES * CYCLE_SECONDS
    while time.monotonic() < end:
        for suffix in ("", "-wal", "-shm"):
            sync_path(lab.path / places[-1] / f"ledger.sqlite{suffix}")
        time.sleep(0.1)
    for name, after in figures().items():
        each = (after - before[name]) / CYCLES
        print(
            f"{name}: {each:,.0f} bytes a cycle; {each * 288 * 365 / 10**6:,.0f} MB a year of 5-minute cycles"
        )
    print(f"{sum(row.price is not None for row in lab.outcomes()[-CYCLES:])} of {CYCLES} cycles had a price")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        broker = Mosquitto(Path(scratch)).start()
        flags = ["--devices", 1, "--min-bidders", 1, "--cycle-seconds", CYCLE_SECONDS, *sys.argv[1:]]
        try:
            with Lab(Path(scratch) / "lab", broker.url, *flags) as lab:
                measure(lab)
        finally:
            broker.kill()
