"""Markets made by `init`, with each participant a process of its own, on Mosquitto."""

import itertools
import random
import shutil
import signal
import time
from decimal import Decimal

import psutil
import pytest

from tes_mqtt.protocol.effects import Publish
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network
from tests.labs import Lab
from tests.model.world import stamp_of
from tests.processes import edit_settings, table, tes, wait_for
from tests.soak.real import soak

SMALL = ["--devices", 2, "--min-bidders", 1, "--cycle-seconds", 1, "--key-bits", 2048]


@pytest.fixture
def lab(tmp_path, mosquitto):
    with Lab(tmp_path / "m", mosquitto.url, *SMALL) as lab:
        yield lab


@pytest.mark.slow
def test_without_suppliers_it_is_a_feeder_market_that_follows_its_terms_file(lab):
    terms = {"base_price": 0.06, "capacity_kw": 100, "terms_file": "terms.toml"}
    edit_settings(lab.path / "coordinator", feeder=terms)
    (lab.path / "coordinator/terms.toml").write_text("base_price = 0.201\n")
    lab.start(*lab.everyone)
    assert lab.wait_for_cycles()[0].price == "0.21"
    (lab.path / "coordinator/terms.toml").write_text("base_price = oops\n")
    wait_for(lambda: lab.outcomes()[-1].price == "0.06", "the default price")
    assert "stale_terms" in lab.log("coordinator")

    assert "already in use" in tes("run", lab.path / "aggregator", status=2).stderr
    outcomes = table(tes("export", lab.path / "coordinator").stdout)
    assert list(outcomes[0])[:5] == ["cycle", "start", "status", "price", "bids"]
    prices = {row["cycle"]: row["price"] for row in outcomes}
    lab.processes["devices/house-1"].terminate()
    assert lab.processes["devices/house-1"].wait(30) == 0
    statement = table(tes("export", lab.path / "devices/house-1", "--verify").stdout)
    assert any(row["price"] == "0.21" for row in statement)
    assert all(prices.get(row["cycle"], row["price"]) == row["price"] for row in statement)


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.parametrize("signature", ["ed25519", "paillier"])
def test_thirteen_processes_started_in_any_order_clear_cycle_after_cycle(tmp_path, mosquitto, signature):
    flags = ["--devices", 6, "--suppliers", 5, "--cycle-seconds", 3, "--signature", signature]
    if signature == "paillier":
        flags += ["--key-bits", 2048]  # At 3,072 bits, the test would be one of the machine's speed.
    mosquitto.kill()
    with Lab(tmp_path / "m", mosquitto.url, *flags) as lab:
        lab.start(*random.Random(signature).sample(lab.everyone, 13))
        wait_for(
            lambda: all("no connection" in lab.log(name) for name in lab.everyone), "all to miss the broker"
        )
        mosquitto.start()
        assert {row.status for row in lab.wait_for_cycles(3)} == {"cleared"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "method", "signature"),
    list(itertools.product(["block", "pointwise"], ["auction", "iterative"], ["ed25519", "paillier"])),
)
def test_every_combination_gives_the_plain_answer(tmp_path, mosquitto, scheme, method, signature):
    flags = [
        "--scheme",
        scheme,
        "--method",
        method,
        "--signature",
        signature,
        "--price-step",
        "0.1",
        "--key-bits",
        2048,
    ]
    with Lab(
        tmp_path / "m", mosquitto.url, "--devices", 2, "--suppliers", 1, "--cycle-seconds", 3, *flags
    ) as lab:
        orders = [[(0.8, 4), (0.3, 9)], [(0.5, 6)], [(0.2, 5), (0.4, 2), (0.9, 20)]]
        for name, pairs in zip(lab.devices, orders, strict=True):
            rows = [{"price": price, "quantity": quantity} for price, quantity in pairs]
            edit_settings(lab.path / name, bidder={"kind": "orders", "orders": rows})
        lab.start(*lab.everyone)
        first, _ = lab.wait_for_cycles(2)
    assert (first.price, first.quantity) == ("0.5", "7.00")
    for name, quantity in zip(lab.devices, (4, 3, 7), strict=True):
        statement = {int(row["cycle"]): row for row in table(tes("export", lab.path / name).stdout)}
        assert Decimal(statement[first.cycle]["quantity_kw"]) == quantity


@pytest.mark.slow
@pytest.mark.alone
def test_kills_of_every_process_break_no_invariant(tmp_path):
    assert len(soak(tmp_path, cycles=30, seed=1)) >= 5


@pytest.mark.slow
def test_a_second_process_with_one_identity_is_the_one_that_stops(lab):
    shutil.copytree(lab.path / "devices/house-1", lab.path.parent / "copy")
    lab.start(*lab.everyone)
    lab.wait_for_cycles()
    assert "house-1 is already running elsewhere" in tes("run", lab.path.parent / "copy", status=2).stderr
    lab.wait_for_cycles(2)
    assert "second_process" in lab.log("devices/house-1")


@pytest.mark.slow
def test_a_paused_coordinator_records_the_cycles_that_it_slept_through(lab):
    lab.start(*lab.everyone)
    lab.wait_for_cycles()
    lab.processes["coordinator"].send_signal(signal.SIGSTOP)
    time.sleep(2.5)
    lab.processes["coordinator"].send_signal(signal.SIGCONT)
    lab.wait_for_cycles()
    cycles = [row.cycle for row in lab.outcomes()]
    assert cycles == list(range(cycles[0], cycles[-1] + 1))
    assert "missed_cycles" in lab.log("coordinator")


@pytest.mark.slow
def test_damaged_ledgers_are_set_aside_and_the_market_goes_on(lab):
    lab.start(*lab.everyone)
    lab.wait_for_cycles()
    damage = {
        "coordinator": lambda data: bytes(len(data)),
        "aggregator": lambda data: data[:5000],
        lab.devices[0]: lambda _: b"",
    }
    for name, spoil in damage.items():
        lab.kill(name)
        path = lab.path / name / "ledger.sqlite"
        spoilt = spoil(path.read_bytes())
        path.write_bytes(spoilt)
        lab.start(name)
        wait_for(lambda name=name: "damaged_ledger" in lab.log(name), "the report")
        lab.wait_for_cycles()
        assert path.with_name("ledger.sqlite.damaged-1").read_bytes() == spoilt


@pytest.mark.slow
def test_a_server_that_cannot_write_sends_nothing_and_recovers(lab):
    lab.start(*lab.everyone)
    lab.wait_for_cycles()
    for name in ("aggregator", "coordinator", lab.devices[0]):
        process = psutil.Process(lab.processes[name].pid)
        usual = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))  # Every write now fails, as on a full disk.
        if name == "aggregator":
            wait_for(
                lambda: [row.reason for row in lab.outcomes()[-2:]] == ["no_sum"] * 2, "cycles with no sum"
            )
        elif name == "coordinator":
            time.sleep(3)
        else:
            lab.wait_for_cycles(3)
        process.rlimit(psutil.RLIMIT_FSIZE, usual)
        lab.wait_for_cycles()
    cycles = [row.cycle for row in lab.outcomes()]
    assert cycles == list(range(cycles[0], cycles[-1] + 1))
    assert "missed" in [row.reason for row in lab.outcomes()[1:]]


@pytest.mark.slow
@pytest.mark.alone
def test_a_flood_of_junk_neither_stops_a_cycle_nor_fills_the_log(lab, mosquitto):
    draw = random.Random(0)

    def flood(messages):
        for message in messages:
            if (
                message.payload.startswith(b"\xd2")
                and len(message.payload) > 99
                and message.payload not in junk
            ):
                altered = [message.payload[:-8] + draw.randbytes(8) for _ in range(5)]
                junk.update(altered)
                kinds.add(stamp_of(message).kind)
                payloads = [
                    *altered,
                    b"",
                    b"\x81" * 900,
                    b"\xd8\x23\x61a",
                    b"j" * 400_000,
                    b"\0" + draw.randbytes(99),
                ]
                connection.publish([Publish(message.topic, payload) for payload in payloads])

    junk, kinds = set(), set()
    lab.start(*lab.everyone)
    lab.wait_for_cycles()
    with Network() as network:
        connection = Connection(network, mosquitto.endpoint, "flood", ["tes/#"], flood)
        known = len(lab.outcomes())
        assert network.run_until(lambda: sum(row.bids == 2 for row in lab.outcomes()[known:]) >= 6, 60)
    assert kinds >= {"manifest", "open", "bid", "sum", "price"}
    for name in lab.everyone:
        assert 0 < lab.log(name).count("refused as") <= 2 * 5 * 4  # Two minutes' worth of four reasons.
        assert psutil.Process(lab.processes[name].pid).memory_info().rss < 100e6


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", ["raise ValueError('4.321')", "time.sleep(999)", "return [4.321]", "raise SystemExit"]
)
def test_a_faulty_bidder_costs_only_its_own_bid(lab, fault):
    folder = lab.path / lab.devices[0]
    code = "import time, tes_mqtt\nclass Mine(tes_mqtt.Bidder):\n"
    code += f"    def bid(self, request): {fault}\n    def on_no_price(self): print('released', flush=True)\n"
    (folder / "mine.py").write_text(code)
    edit_settings(folder, bidder={"kind": "custom", "import_path": "mine:Mine"})
    lab.start(".")
    wait_for(lambda: "bidder_failed" in lab.log("."), "the alarm")
    lab.wait_for_cycles(2, bids=1)
    if "sleep" in fault:
        wait_for(lambda: "released" in lab.log("."), "the hung bidder to hear that there is no price")
    assert "4.321" not in lab.log(".")
    lab.processes["."].terminate()
    assert lab.processes["."].wait(30) == 0
