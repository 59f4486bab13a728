"""The generated configuration, in real Mosquitto."""

import os
import shutil
import socket
import ssl
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from tes_mqtt.admin.brokers import acl
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.storage.folder import Folder
from tests.admin.examples import generate
from tests.labs import cli
from tests.needs import REPOSITORY, program

BROADCASTS = {"manifest", "open"}
HOUSE_1 = {"device/house-1/price", "device/house-1/resend", "presence/house-1"}
BIDS = {"cycle/7/bid/aggregator/house-1/0", "cycle/7/bid/aggregator/house-2/0"}
SUM = "cycle/7/sum/aggregator/0"
WRITES = {
    "coordinator": {*BROADCASTS, "device/house-1/price", "device/house-2/price", "presence/coordinator"},
    "aggregator": {SUM, "device/house-1/resend", "device/house-2/resend", "presence/aggregator"},
    "devices/house-1": {"cycle/7/bid/aggregator/house-1/0", "presence/house-1"},
    "devices/house-2": {"cycle/7/bid/aggregator/house-2/0", "presence/house-2"},
}
READS = {
    "coordinator": {*BROADCASTS, SUM, "presence/coordinator"},
    "aggregator": {*BROADCASTS, *BIDS, "presence/aggregator"},
    "devices/house-1": BROADCASTS | HOUSE_1,
}
NOBODYS = {
    "cycle/7/partial/house-1/0",
    "cycle/7/sum/house-1/0",
    "cycle/7/bid/aggregator/coordinator/0",
    "cycle/7/bid/aggregator/aggregator/0",
    "cycle/7/bid/aggregator/house-1/price/0",
    "cycle/7/bid/aggregator/coordinator/observer/0",
    "presence/house-1/price",
    "presence/aggregator/observer",
}


def topics(names):
    return {f"tes/test/{name}" for name in names}


def test_each_identity_reads_and_writes_exactly_its_own_topics(make_lab, clients):
    lab = make_lab()
    lab.start_broker()
    everything = topics(NOBODYS.union(*WRITES.values())) | {"tes/other/open"}
    own = {place: clients.connect(lab.path / place, "#", "$SYS/#") for place in WRITES}
    observers = {place: clients.connect(lab.path / place, "#", observer=True) for place in READS}
    for place, client in own.items():
        assert clients.send(client, everything) == topics(WRITES[place]), place
    for place, observer in observers.items():
        assert clients.send(observer, everything) == set(), place
        assert clients.settled(own[place]) == clients.settled(observer) == topics(READS[place]), place


def test_an_observer_without_an_entry_still_writes_nothing_and_follows_the_market(
    make_lab, clients, monkeypatch
):
    monkeypatch.setattr(acl, "MAX_LISTED_OBSERVERS", 0)
    lab = make_lab()
    lab.start_broker()
    observer = clients.connect(lab.device("house-1"), "#", observer=True)
    clients.send(clients.connect(lab.path / "coordinator"), topics(WRITES["coordinator"]))
    assert clients.send(observer, topics(NOBODYS.union(*WRITES.values()))) == set()
    assert topics(BROADCASTS) <= clients.settled(observer) <= topics(BROADCASTS | HOUSE_1)


def test_only_this_markets_clients_get_in_and_none_evicts_another(make_lab, clients):
    lab, other = make_lab(), make_lab()
    lab.start_broker()
    aggregator = clients.connect(lab.path / "aggregator", client_id="aggregator")
    clients.connect(lab.device("house-1"), client_id="aggregator")
    assert clients.send(aggregator, topics([SUM]))
    for certificate in (None, other.device("house-2") / "tls/client.pem", lab.path / "broker/tls/server.pem"):
        with pytest.raises(UserError, match="cannot use the broker"):
            clients.connect(lab.device("house-2"), certificate_file=certificate, key_file=None)


def test_certificates_pass_strict_checks_under_every_name(make_lab):
    lab = make_lab("--broker-name", "mosquitto", "--broker-name", "192.0.2.7")
    broker = lab.start_broker()
    endpoint = Folder(lab.device("house-1")).endpoint()
    context = endpoint.tls_context()
    context.verify_flags |= ssl.VERIFY_X509_STRICT

    def shake_hands(name):
        with socket.create_connection((endpoint.host, endpoint.port)) as plain:
            context.wrap_socket(plain, server_hostname=name).close()

    for name in ("127.0.0.1", "localhost", "mosquitto", "192.0.2.7"):
        shake_hands(name)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands("elsewhere")
    verify = [
        program("openssl"),
        "verify",
        "-x509_strict",
        "-purpose",
        "sslclient",
        "-CAfile",
        endpoint.ca_file,
    ]
    a_year_ago = ["-attime", str(int(endpoint.ca_file.stat().st_mtime) - 365 * 86400)]
    subprocess.run([*verify, *a_year_ago, endpoint.certificate_file], check=True, capture_output=True)
    listening = [each for each in psutil.Process(broker.pid).net_connections() if each.status == "LISTEN"]
    assert [each.laddr.ip for each in listening] == ["127.0.0.1"]


def test_it_runs_as_an_ordinary_user(make_lab, clients):
    lab = make_lab()
    with tempfile.TemporaryDirectory() as elsewhere:
        copy = Path(shutil.copytree(lab.path / "broker", elsewhere, dirs_exist_ok=True))
        user = {"user": 65534, "group": 65534} if os.geteuid() == 0 else {}
        for path in [copy, *copy.rglob("*")] if user else []:
            shutil.chown(path, **user)
        broker = lab.start_broker(copy, **user)
        assert psutil.Process(broker.pid).uids().effective != 0
        assert clients.connect(lab.path / "coordinator").is_connected


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
def test_a_full_markets_burst_and_its_largest_sum_get_through(make_lab, clients, scheme):
    lab = make_lab("--scheme", "pointwise", "--max-devices", 30, "--cycle-seconds", 60, scheme=scheme)
    lab.start_broker()
    aggregator = clients.connect(lab.path / "aggregator", "tes/test/cycle/+/bid/#", client_id="a")
    with type(clients)() as senders:  # The aggregator reads nothing meanwhile, so the broker must queue.
        bids = [f"tes/test/cycle/7/bid/aggregator/house-1/{part}" for part in range(30 * 101)]
        senders.send(senders.connect(lab.device("house-1")), bids)
    clients.until(lambda: len(aggregator.heard) == len(bids))
    coordinator = clients.connect(lab.path / "coordinator", f"tes/test/{SUM}")
    largest = bytes(Folder(lab.path / "coordinator").manifest().max_bytes["sum"])
    aggregator.publish([Publish(f"tes/test/{SUM}", largest)])
    clients.until(lambda: coordinator.heard)


def test_a_reload_shuts_out_a_revoked_device_and_no_one_else(make_lab, clients):
    lab = make_lab("--devices", 8)
    broker = lab.start_broker()
    bystander = clients.connect(lab.device("house-3"))
    for name in ("house-1", "house-2"):  # A second list must replace the first.
        still_open = clients.connect(lab.device(name))
        assert "kill -HUP" in cli("revoke", lab.registrar, name)
        lab.reload(broker)
        assert clients.send(still_open, topics([f"cycle/7/bid/aggregator/{name}/0"])) == set()
        still_open.close()
        for observer in (False, True):
            with pytest.raises(UserError, match="cannot use the broker"):
                clients.connect(lab.device(name), observer=observer)
    assert clients.send(bystander, topics(["presence/house-3"]))
    cli("keygen", lab.path / "devices/again", "--name", "house-1")
    cli("enroll", lab.registrar, lab.path / "devices/again")
    lab.reload(broker)
    assert clients.send(clients.connect(lab.path / "devices/again"), topics(["presence/house-1"]))
    with pytest.raises(UserError, match="cannot use the broker"):
        clients.connect(lab.device("house-1"))


def test_the_examples_are_what_init_writes(scratch):
    folder = REPOSITORY / "broker"
    files = [each for each in folder.rglob("*") if each.is_file() and each.name != "README.md"]
    kept = {each.relative_to(folder): each.read_text() for each in files}
    assert kept == generate(scratch), "run: python -m tests.admin.examples"
