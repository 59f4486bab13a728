"""Whoever reads a participant's output or ledger cannot hold it up."""

import os
import sqlite3
from contextlib import closing, contextmanager, suppress

import pytest

from tes_mqtt.cli.spool import Spool
from tes_mqtt.logs import dropped_lines
from tests.labs import Lab, cli
from tests.processes import edit_settings, running, table, wait_for

SMALL = ["--devices", 2, "--min-bidders", 1, "--cycle-seconds", 2, "--key-bits", 2048, "--price-step", "0.05"]
TALKER = """import tes_mqtt
class Talker(tes_mqtt.Bidder):
    def bid(self, request):
        print("bidding", flush=True)
        return [1] * len(request.prices)
"""


@pytest.fixture
def lab(tmp_path, mosquitto):
    with Lab(tmp_path / "m", mosquitto.url, *SMALL) as lab:
        lab.give_orders()
        yield lab


@contextmanager
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, True)
    with os.fdopen(reading, "rb") as reader, os.fdopen(writing, "wb") as writer:
        yield reader, writer


def test_lines_that_find_no_room_are_dropped_whole_and_counted(caplog):
    with full_pipe() as (reader, writer):
        spool = Spool(writer.fileno(), "the pipe", most_bytes=100)
        for number in range(25):
            spool.write(b"line %04d\n" % number)
        assert dropped_lines.pop("the pipe") == 15
        lines = filter(None, map(bytes.strip, reader))
        assert [next(lines) for _ in range(10)] == [b"line %04d" % number for number in range(10)]
        wait_for(lambda: "dropped 15 lines that the pipe did not take" in caplog.text, "the count", 20)
        spool.write(b"again\n")
        assert next(lines) == b"again"


@pytest.mark.slow
def test_with_its_output_a_full_pipe_a_device_bids_on_and_stops_when_told(lab):
    (lab.device("house-1") / "talker.py").write_text(TALKER)
    edit_settings(lab.device("house-1"), bidder={"kind": "custom", "import_path": "talker:Talker"})
    lab.start("coordinator", "aggregator")
    with full_pipe() as (_, pipe), running("run", lab.path / "devices", stdout=pipe, stderr=pipe) as devices:
        lab.wait_for_cycles(3, timeout=40)
        devices.terminate()
        assert devices.wait(20) == 0


@pytest.mark.slow
@pytest.mark.alone
def test_half_read_queries_cost_no_cycle(lab):
    lab.run(".")
    *_, first = lab.wait_for_cycles(2)
    paths = [lab.path / name / "ledger.sqlite" for name in lab.everyone]
    readers = [sqlite3.connect(path).execute("SELECT name FROM sqlite_master") for path in paths]
    assert all(reader.fetchone() for reader in readers)
    lab.wait_for_cycles(3, timeout=30)
    lab.assert_none_lost_since(first)
    assert "disk_failed" not in lab.log(".")


@pytest.mark.slow
@pytest.mark.alone
def test_a_locked_ledger_stalls_no_one_and_leaves_no_gap_in_the_statement(lab):
    lab.run(".")
    *_, first = lab.wait_for_cycles(2)
    with closing(sqlite3.connect(lab.device("house-1") / "ledger.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        lab.wait_for_cycles(3, timeout=30)
    last, _ = lab.wait_for_cycles(2)
    lab.assert_none_lost_since(first)
    assert "another program has locked it" in lab.log(".")
    stated = {int(row["cycle"]) for row in table(cli("export", lab.device("house-1")))}
    assert stated >= set(range(first.cycle, last.cycle + 1))
