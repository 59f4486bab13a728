import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import UTC
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Refused, Save
from tes_mqtt.protocol.records import Receipt, SumReleased
from tes_mqtt.protocol.wire.refusals import Reason
from tes_mqtt.runtime.monitor import Monitor
from tes_mqtt.storage.exports import coordinator_rows
from tes_mqtt.storage.ledger import Ledger
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.web.dashboard.server import serving
from tests.needs import missing
from tests.web.markets import FIRST_CYCLE, HOUSES, Market, fetch, fetch_json, new_market


def samples(url):
    families = text_string_to_metric_families(fetch(url, "/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def follower(role, name):
    monitor = Monitor(role, name, new_market().manifest)
    monitor.is_connected, monitor.progress_at = True, time.monotonic()
    return monitor


@pytest.mark.parametrize(
    "address", ["", "http", ":80", "70000", "-1", "::1:80", "a:b", "http://a:80", "８０"]
)
def test_a_bad_address_is_refused(market, address):
    with pytest.raises(UserError, match=r"write \[HOST:\]PORT"), serving(address, market.sources):
        pass


def test_a_busy_port_is_refused_and_a_freed_one_is_taken_again(market):
    with serving("0", market.sources) as url:
        port = re.fullmatch(r"http://127\.0\.0\.1:(\d+)/", url)[1]
        assert fetch(url, "/").status == 200
        with pytest.raises(UserError, match=r"Address already in use$"), serving(port, market.sources):
            pass
    with serving(f"localhost:{port}", market.sources):
        assert fetch(url, "/").status == 200


def test_it_serves_on_ipv6(market):
    if not socket.has_dualstack_ipv6():
        missing("IPv6 is not available")
    with serving("[::1]:0", market.sources) as url:
        assert url.startswith("http://[::1]:")
        assert fetch(url, "/").status == 200


def test_loopback_answers_only_to_its_own_names(url):
    for host in ("localhost", "LOCALHOST:9", "127.0.0.1:80", "[::1]:8080", "[::1]"):
        assert fetch(url, "/api/now", Host=host).status == 200
    for host in ("market.example", "localhost.example", "127.0.0.1.example:80", "192.0.2.1"):
        assert fetch(url, "/api/now", Host=host).status == 403


def test_allowed_hosts_are_the_only_others_that_it_answers_to(market):
    with serving("0", market.sources, ["Pi.local", "192.0.2.1:8080", "2001:db8::0:1"]) as url:
        for host in ("localhost", "127.0.0.1", "pi.local:8080", "pi.local.", "192.0.2.1", "[2001:db8::1]:80"):
            assert fetch(url, "/api/now", Host=host).status == 200
        for host in ("pi.local.example", "192.0.2.2", "[2001:db8::1:80]"):
            assert fetch(url, "/api/now", Host=host).status == 403
    with pytest.raises(UserError, match="one name or address"), serving("0", market.sources, ["http://pi"]):
        pass


@pytest.mark.parametrize(("hosts", "status"), [([], 200), (["coordinator"], 403)])
def test_beyond_loopback_the_host_is_checked_once_any_is_named(market, monkeypatch, hosts, status):
    monkeypatch.setattr("tes_mqtt.web.dashboard.server._is_loopback", lambda _: False)
    with serving("0", market.sources, hosts) as url:
        assert fetch(url, "/api/now", Host="market.example").status == status
        assert fetch(url, "/api/now", Host="coordinator:8080").status == fetch(url, "/").status == 200


def test_idle_clients_make_way_and_cannot_use_up_the_open_files(url, monkeypatch):
    monkeypatch.setattr("tes_mqtt.web.dashboard.server._MOST_CONNECTIONS", 5)
    with ExitStack() as stack:
        address = ("127.0.0.1", urlsplit(url).port)
        idle = [stack.enter_context(socket.create_connection(address, 20)) for _ in range(20)]
        assert fetch(url, "/api/now").status == 200
        assert [each.recv(1) for each in idle[:15]] == [b""] * 15


def test_it_only_reads_and_always_sends_its_policy(url):
    asked = {("GET", "/"): 200, ("POST", "/api/now"): 405, ("GET", "/static/../routes.py"): 404}
    asked |= {("GET", f"/api/cycle?at={text}"): 400 for text in ("x", "-1", "9" * 30)}
    for (method, path), status in asked.items():
        response = fetch(url, path, method)
        policy = response.headers["Content-Security-Policy"]
        assert response.status == status
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy


def test_health_is_true_only_while_cycles_move(market, url):
    assert fetch_json(url, "/healthz")["problems"] == ["coordinator: no cycle has finished yet"]
    market.run()
    assert fetch(url, "/healthz").status == 200
    market.monitor.is_connected = False
    assert fetch(url, "/healthz").status == 503
    market.monitor.is_connected, market.monitor.speed = True, 1
    market.monitor.progress_at -= 9  # Three cycles.
    assert fetch_json(url, "/healthz") == {
        "healthy": False,
        "problems": ["coordinator: cycles have stopped finishing"],
    }


def test_health_needs_every_source(market):
    devices = [follower("device", name) for name in HOUSES]
    devices[1].is_connected = devices[4].is_connected = False
    market.run()
    with serving("0", [*((each, market.ledger) for each in devices), *market.sources]) as url:
        assert fetch_json(url, "/healthz")["problems"] == ["2 devices: no connection to the broker"]
        assert fetch_json(url, "/api/now")["outcome"]["bids"] == 6


def test_metrics_follow_the_market(market, url):
    assert ("tes_clearing_price",) not in samples(url)
    market.run(HOUSES[:5])
    market.monitor.observe(Refused(Reason.FORGED, "a/topic", "no"))
    seen = samples(url)
    assert seen["tes_clearing_price",] == 0.1
    assert seen["tes_cleared_kilowatts",] == seen["tes_capacity_kilowatts",] == 20
    assert (seen["tes_bids", "coordinator"], seen["tes_missing_bids_total",]) == (5, 1)
    assert seen["tes_refusals_total", "forged", "coordinator"] == seen["tes_connected", "coordinator"] == 1
    market.run(HOUSES[:2])
    assert ("tes_clearing_price",) not in samples(url)
    assert samples(url)["tes_cycle_status", "fallback"] == 1


def test_exports_measured_load_and_invalid_bids_show_everywhere(market, url, caplog):
    caplog.set_level("INFO")
    market.export()
    seen = samples(url)
    kinds = ("cleared", "capacity", "export_capacity", "measured")
    assert [seen[f"tes_{kind}_kilowatts",] for kind in kinds] == [-12, 20, 15, 17.5]
    assert "12.00 kW exported, 5 of 6 bids, invalid_bid: house-6" in caplog.text
    history, cycle = fetch_json(url, "/api/history"), fetch_json(url, "/api/cycle")
    assert (history["quantity"], history["measured"]) == ([18, -12], [17.5, None])
    assert (cycle["export_capacity"], cycle["invalid"], cycle["silent"]) == (15, ["house-6"], [])
    with LedgerReader(market.ledger) as reader:
        header, *_, last = coordinator_rows(reader, new_market().manifest.rules, UTC)
    assert (header[-1], last[-1]) == ("invalid_bid", "house-6")


def test_more_devices_make_no_more_series(tmp_path):
    def series(count):
        devices = [follower("device", f"house-{number}") for number in range(count)]
        with serving("0", [(each, tmp_path / "none") for each in devices]) as url:
            for number, device in enumerate(devices):
                device.observe(Refused(Reason.LATE, f"topic/{number}", "no"))
                device.on_phase("bid", 0.2)
            return samples(url)

    one, many = series(1), series(300)
    assert one.keys() == many.keys()
    assert many["tes_refusals_total", "late", "device"] == 300
    assert many["tes_phase_duration_seconds_count", "bid", "device"] == 300


def test_a_device_shows_its_price_and_never_its_quantity(tmp_path):
    sent = []
    market = Market(tmp_path, lambda message: sent.append(message) or [message])
    market.run()
    market.close()
    price = next(message for message in sent if message.topic.endswith("house-1/price"))
    save = Save((Receipt(manifest=1, cycle=FIRST_CYCLE, data=price.payload, quantity="7.654321"),))
    device, ledger = follower("device", "house-1"), Ledger(tmp_path / "device.sqlite")
    ledger.save(save.records)
    ledger.close()
    device.observe(save)
    device.observe(Alarm(AlarmCode.BIDDER_FAILED, "ValueError: 7.654321 kW is too much"))
    with serving("0", [(device, tmp_path / "device.sqlite")]) as url:
        assert fetch_json(url, "/api/now")["decision"]["price"] == "0.2"
        assert fetch_json(url, "/api/history")["price"] == [0.2]
        for path in ("/", "/api/now", "/api/history", "/api/cycle", "/metrics", "/healthz"):
            assert "7.654321" not in fetch(url, path).text


def test_an_aggregator_shows_its_sums(tmp_path):
    ledger = Ledger(tmp_path / "sums.sqlite")
    released = {"start": 0, "round": 0, "withheld": None, "refusals": {}}
    ledger.save([SumReleased(cycle=7, bids=6, **released), SumReleased(cycle=9, bids=5, **released)])
    ledger.close()
    with serving("0", [(follower("aggregator", "aggregator"), tmp_path / "sums.sqlite")]) as url:
        assert fetch_json(url, "/api/history")["bids"] == [6, None, 5]


def test_a_damaged_ledger_costs_only_the_history(tmp_path):
    (tmp_path / "bad").write_bytes(b"x" * 512)
    with serving("0", [(follower("coordinator", "coordinator"), tmp_path / "bad")]) as url:
        assert [fetch(url, path).status for path in ("/api/history", "/api/now", "/healthz")] == [
            503,
            200,
            200,
        ]


def test_the_server_loads_no_plotting_library():
    code = "import sys, tes_mqtt.web.dashboard.server; print({'matplotlib', 'plotly'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
