"""The real command, in processes of its own."""

import csv
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager

import tomli_w

from tes_mqtt.storage.ledger_reader import LedgerReader

COMMAND = [sys.executable, "-m", "tes_mqtt"]


def tes(*arguments, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=280, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def succeed(*command, **options):
    """Any program's output."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def running(*arguments, program=COMMAND, **options):
    with subprocess.Popen([*program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def table(text):
    return list(csv.DictReader(text.splitlines()))


def wait_for(condition, what, timeout=120):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def outcomes(market):
    with LedgerReader(market / "coordinator/ledger.sqlite") as ledger:
        return list(ledger.outcomes())


def cycles_with(market, bids, after=0):
    """The cycles that found a price with just that many bids."""
    return [row for row in outcomes(market) if row.cycle > after and row.price and row.bids == bids]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit_settings(folder, **changes):
    path = folder / "settings.toml"
    path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | changes))
