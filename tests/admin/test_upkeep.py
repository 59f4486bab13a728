"""What a participant that is left alone does about its disk and its certificates."""

import re
import shutil
import time
from contextlib import ExitStack, closing
from datetime import timedelta

import pytest
from prometheus_client import generate_latest

from tes_mqtt.admin.brokers import certificates
from tes_mqtt.protocol.records import Evidence, SumReleased
from tes_mqtt.runtime.live_server import LiveServer
from tes_mqtt.runtime.metrics import make_registry
from tes_mqtt.runtime.upkeep import DiskWatch
from tes_mqtt.storage.folder import Folder
from tes_mqtt.storage.ledger import Ledger
from tes_mqtt.storage.ledger_reader import LedgerReader
from tests.labs import cli
from tests.processes import edit_settings

DAY = 86_400


@pytest.fixture
def start(clients):
    with ExitStack() as stack:

        def started(path):
            folder = Folder(path)
            server = stack.enter_context(closing(LiveServer(clients, folder, folder.endpoint())))
            server.start()
            return server.monitor

        yield started


def renew(monkeypatch, folder, days):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "_LIFE", timedelta(days=days))
        cli("rotate", folder, "--certificates")


@pytest.mark.parametrize(("place", "kind"), [("aggregator", "client"), ("broker", "broker")])
@pytest.mark.parametrize("days", [59, 61])
def test_an_expiry_is_a_metric_and_from_sixty_days_ahead_an_alarm(
    make_lab, clients, start, monkeypatch, place, kind, days
):
    lab = make_lab("--devices", 1)
    renew(monkeypatch, lab.path / place, days)
    lab.start_broker()
    monitor = start(lab.path / "aggregator")
    clients.until(lambda: monitor.is_connected)
    metrics = generate_latest(make_registry([monitor])).decode()
    ends = dict(re.findall(r'tes_certificate_expiry_timestamp_seconds{certificate="(\w+)"} (.*)', metrics))
    assert ends.keys() == {"client", "broker", "authority"}
    assert float(ends[kind]) == pytest.approx(time.time() + days * DAY, abs=300)
    alarm = monitor.tallies.get(("aggregator", "certificate_expiring"))
    assert (alarm and (alarm.total, f"the {kind} certificate expires on" in alarm.detail)) == (
        (1, True) if days < 60 else None
    )


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("aggregator", r"tls/client\.pem expired on 20\d\d-"),
        ("broker", "the broker's certificate has expired"),
    ],
)
@pytest.mark.slow
def test_an_expired_certificate_is_named_and_its_renewal_needs_no_restart(
    make_lab, clients, start, monkeypatch, place, cause
):
    lab = make_lab("--devices", 1)
    renew(monkeypatch, lab.path / place, -1)
    lab.start_broker()
    monitor = start(lab.path / "aggregator")
    clients.until(lambda: "(" in monitor.problem)
    assert re.search(cause, monitor.problem)
    assert re.search(r"failed +connection: .*expired", cli("doctor", lab.path / "aggregator", status=1))
    cli("rotate", lab.path / place, "--certificates")
    lab.start_broker()
    clients.until(lambda: monitor.is_connected)


def test_a_nearly_full_disk_raises_an_alarm(make_lab, clients, start, monkeypatch):
    folder = make_lab("--devices", 1).path / "aggregator"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (8 * 10**9, 0, 99 * 10**6))
    monitor = start(folder)
    clients.until(lambda: ("aggregator", "disk_low") in monitor.tallies)
    assert "tes_disk_free_bytes 9.9e+07" in generate_latest(make_registry([monitor])).decode()
    assert "warning  disk: only 99 MB are free" in cli("doctor", folder, status=1)


def test_a_ledger_that_will_fill_the_disk_within_two_weeks_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (8 * 10**9, 0, 240 * 10**6))
    watch, found = DiskWatch(tmp_path), []
    for hour, size in enumerate((5_000_000, 5_500_000, 6_500_000, 6_500_000)):
        monkeypatch.setattr(time, "monotonic", lambda hour=hour: hour * 3600)
        (tmp_path / "ledger.sqlite").write_bytes(bytes(size))
        found.append(watch.look())
    assert [each and each.partition("will ")[2] for each in found] == [
        None,
        None,
        "fill in about 10.0 days",
        None,
    ]


@pytest.mark.slow
def test_a_running_server_prunes_by_its_settings(make_lab, clients, start):
    lab = make_lab("--devices", 1, scheme="mqtt")
    path, now = lab.path / "aggregator/ledger.sqlite", int(time.time())
    edit_settings(path.parent, keep_days=7)
    old, kept, fresh = ((now - days * DAY) // 2 for days in (31, 29, 6))
    with closing(Ledger(path)) as ledger:
        for cycle in (old, kept, fresh):
            released = SumReleased(
                cycle=cycle, start=cycle * 2000, round=0, bids=1, withheld=None, refusals={}
            )
            ledger.save([released, Evidence(manifest=1, roster=1, cycle=cycle, data=b"")])
    lab.start_broker()
    start(lab.path / "coordinator")
    start(path.parent)
    with LedgerReader(path) as reader:
        clients.until(lambda: len(list(reader.totals())) == 2)
        assert [each.cycle for each in reader.evidence()] == [kept, fresh]
        assert next(reader.sums()).cycle == fresh
