"""A tree of three Mosquittos."""

import pytest

from tes_mqtt.storage.folder import LEDGER_FILE
from tes_mqtt.storage.ledger_reader import LedgerReader
from tests.labs import ROOMY, cli
from tests.processes import wait_for

PLACES = ("broker", "brokers/leaf-1", "brokers/leaf-2")
SIZE = ("--devices", 6, "--suppliers", 4, "--min-bidders", 2, "--price-step", "0.05")


def start_tree(lab):
    root, *leaves = (lab.start_broker(place) for place in PLACES)
    root.wait_for_log("New client connected", 2)
    return root, *leaves


def give_orders(lab):
    """Demand is 21 kW at 0.10 and falls by a house a step; supply rises by 4 kW a step from 0.15."""
    books = {f"house-{n}": {"price": n / 10, "quantity": n} for n in range(1, 7)}
    books |= {f"supplier-{n}": {"price": (10 * n + 5) / 100, "quantity": 4} for n in range(1, 5)}
    lab.give_orders(books)


def receipts(lab, name):
    with LedgerReader(lab.device(name) / LEDGER_FILE) as ledger:
        return {receipt.cycle: receipt.quantity for receipt in ledger.receipts()}


def answer(lab):
    row = lab.next_outcome(bids=10)
    names = sorted(each.name for each in (lab.path / "devices").iterdir())
    wait_for(lambda: all(row.cycle in receipts(lab, name) for name in names), "every price")
    return row.status, row.price, row.quantity, {name: receipts(lab, name)[row.cycle] for name in names}


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
@pytest.mark.parametrize("prices", ["own", "all"])
def test_only_what_must_crosses(make_lab, clients, scheme, prices):
    lab = make_lab("--leaf-prices", prices, scheme=scheme, leaf_brokers=2)
    root_broker = lab.start_broker()
    coordinator = clients.connect(lab.path / "coordinator", client_id="coordinator")
    names = ("device/house-2/price", "device/house-1/price", "manifest", "open")
    others, *own = retained = [f"tes/test/{name}" for name in names]
    clients.send(coordinator, retained, retain=True, expiry_seconds=600)
    root = clients.connect(lab.path / "aggregator", "#", client_id="root")
    lab.start_broker("brokers/leaf-1")
    root_broker.wait_for_log("bridge")
    first = clients.connect(lab.device("house-1"), "#", client_id="first")
    clients.until(lambda: {each.topic for each in first.heard} >= set(own))
    first.close()

    # They are retained on this side too. The second device belongs to the other leaf.
    port = first.endpoint.port
    assert clients.settled(clients.connect(lab.device("house-1"), *own, client_id="late")) == set(own)
    visitor = clients.connect(lab.device("house-2"), others, client_id="visitor", port=port)
    if prices == "all":
        clients.until(lambda: visitor.heard)
    assert clients.settled(visitor) == ({others} if prices == "all" else set())

    partial = "tes/test/cycle/7/partial/leaf-1/0"
    clients.send(visitor, [f"tes/test/cycle/7/bid/{to}/house-2/0" for to in ("leaf-1", "aggregator")])
    clients.send(clients.connect(lab.path / "leaves/leaf-1", client_id="leaf"), [partial])
    clients.until(lambda: any(each.topic == partial for each in root.heard))
    assert [each.topic for each in root.heard if "/bid/" in each.topic] == []


@pytest.mark.slow
def test_a_price_expires_beyond_the_bridge(make_lab, clients):
    lab = make_lab(leaf_brokers=2)
    start_tree(lab)
    price = "tes/test/device/house-1/price"
    house = clients.connect(lab.device("house-1"), price)
    clients.send(clients.connect(lab.path / "coordinator"), [price], retain=True, expiry_seconds=3)
    clients.until(lambda: house.heard)

    def is_gone():
        observer = clients.connect(lab.device("house-1"), price, observer=True)
        heard = clients.settled(observer)
        observer.close()
        return not heard

    wait_for(is_gone, "the price to expire")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
def test_the_tree_gives_the_flat_answer_and_outlives_a_leafs_broker(make_lab, scheme):
    flat = make_lab(*SIZE, scheme="mqtt")
    give_orders(flat)
    flat.start_broker()
    flat.run("")
    expected = answer(flat)
    flat.close()
    assert expected[:3] == ("cleared", "0.40", "12.00")

    tree = make_lab(*SIZE, "--cycle-seconds", 6, scheme=scheme, leaf_brokers=2)
    give_orders(tree)
    *_, second = start_tree(tree)
    tree.run("")
    assert answer(tree) == expected
    first = tree.outcomes()[-1]

    second.kill()
    halved = tree.next_outcome(bids=5)
    assert (halved.status, halved.price, halved.quantity) == ("cleared", "0.35", "5.00")
    wait_for(lambda: halved.cycle in receipts(tree, "house-1"), "the living leaf's price")
    tree.start_broker("brokers/leaf-2")
    assert answer(tree) == expected
    tree.assert_none_lost_since(first)


@pytest.mark.slow
@pytest.mark.parametrize("prices", ["own", "all"])
def test_membership_changes_reach_a_bridged_leaf(make_lab, prices):
    lab = make_lab("--leaf-prices", prices, *ROOMY, leaf_brokers=2)
    lab.give_orders()
    brokers = list(start_tree(lab))
    lab.run("")
    lab.next_outcome(bids=6)
    cli("rotate", lab.path)
    lab.next_outcome(bids=6, manifest=2)

    cli("keygen", lab.device("attic"), "--aggregator", "leaf-2")
    assert ("Restart" in cli("enroll", lab.registrar, lab.device("attic"))) == (prices == "own")
    if prices == "own":
        brokers[2].kill()
        brokers[2].wait()
        brokers[2] = lab.start_broker("brokers/leaf-2")
    lab.run("devices/attic").wait_for_log("bid counted")

    # The root's restart makes each bridge show its new certificate, since its old one is revoked.
    cli("rotate", lab.path, "--certificates")
    for broker in brokers:
        lab.reload(broker)
    lab.next_outcome(bids=7)
    brokers[0].kill()
    brokers[0].wait()
    lab.start_broker()
    lab.next_outcome()
    lab.next_outcome(bids=7)
