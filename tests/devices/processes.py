"""Real `tes-mqtt` processes, and waiting for what they do."""

import csv
import io
import subprocess
import sys
import time
from contextlib import contextmanager

from tes_mqtt.runtime.folder import LEDGER_FILE
from tes_mqtt.runtime.ledger_reader import LedgerReader

TES_MQTT = (sys.executable, "-m", "tes_mqtt")


def wait_for(condition, what, timeout=120):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.2)
    return value


def succeed(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def tes_mqtt(*arguments):
    return succeed(*TES_MQTT, *arguments)


@contextmanager
def running(*arguments, program=TES_MQTT, **options):
    with subprocess.Popen([*program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def rows(exported):
    return list(csv.DictReader(io.StringIO(exported)))


def outcomes(market):
    with LedgerReader(market / "coordinator" / LEDGER_FILE) as ledger:
        return list(ledger.outcomes())


def cycles_with(market, bids, after=0):
    """The cycles that found a price with just that many bids."""
    return [row for row in outcomes(market) if row.cycle > after and row.price and row.bids == bids]
