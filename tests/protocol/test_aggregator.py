import pytest

from tes_mqtt.crypto.blinding import FullBlinding
from tes_mqtt.protocol.effects import Message
from tests.model.world import CYCLE, GATE, World, founded, stamp_of
from tests.protocol.craft import bid_of_ciphertexts, body_of, hold, next_cycle, resigned


@pytest.fixture
def bid(world):
    """The bid of house-1, which has not reached the aggregator. The gate is still open."""
    held = hold(world, "bid", "house-1")
    next_cycle(world)
    return held[0]


def counted(world):
    return sum(world.finish_cycle().bids.values())


def test_a_cycle_closes_as_soon_as_everyone_has_bid(world):
    decision = world.auditor.last_outcome.decision
    assert (decision.status, decision.sent) == ("cleared", decision.start)
    assert (world.reasons(), list(world.alarms)) == ([], [])


@pytest.mark.parametrize(("arrives", "bids", "refusals"), [(-1, 5, []), (0, 4, ["late"]), (1, 4, ["late"])])
def test_the_gate_is_exact(world, bid, arrives, bids, refusals):
    world.run(GATE - 2)
    world.time += 2 + arrives  # No timer runs in between: the message itself must find the gate shut.
    world.deliver("aggregator", bid)
    assert counted(world) == bids
    assert [reason for _, reason in world.reasons()] == refusals


def test_the_same_bytes_count_once_and_raise_no_alarm(world, bid):
    for _ in range(3):
        world.deliver("aggregator", bid)
    assert (counted(world), world.reasons()) == (5, [])


def test_a_different_second_bid_is_refused(world, bid):
    first = world.sent("bid", "house-2")[-1]
    other = FullBlinding(world.new_market.manifest.paillier).encrypt(0)
    world.deliver("aggregator", bid_of_ciphertexts(world, stamp_of(first), [other]))
    assert world.reasons() == [("aggregator", "duplicate")]
    assert counted(world) == 4


WRONG_BIDS = {
    "another market": (
        lambda world, bid: bid._replace(payload=resigned(world, bid, market="x").payload),
        "replayed",
    ),
    "an older manifest": (lambda world, bid: resigned(world, bid, manifest=0), "replayed"),
    "another nonce": (lambda world, bid: resigned(world, bid, nonce=bytes(16)), "replayed"),
    "last cycle's": (lambda world, bid: world.sent("bid", "house-1")[0], "replayed"),
    "last cycle's, moved": (
        lambda world, bid: bid._replace(payload=world.sent("bid", "house-1")[0].payload),
        "replayed",
    ),
    "a part that does not exist": (lambda world, bid: resigned(world, bid, part=1), "malformed"),
    "another question": (lambda world, bid: resigned(world, bid, {"index": 2}), "replayed"),
    "an extra field": (lambda world, bid: resigned(world, bid, {"more": 1}), "malformed"),
    "another grid": (lambda world, bid: bid_of_ciphertexts(world, stamp_of(bid), [1, 1]), "malformed"),
    "another device's seal": (
        lambda world, bid: resigned(world, bid, body_of(world.sent("bid", "house-2")[-1])),
        "forged",
    ),
    "a flipped bit": (
        lambda world, bid: bid._replace(payload=bid.payload[:-1] + bytes([bid.payload[-1] ^ 1])),
        "forged",
    ),
    "another market's key": (
        lambda world, bid: resigned(World(founded(max_devices=7)), bid),
        "forged",
    ),
    "too long": (lambda world, bid: bid._replace(payload=bid.payload * 20), "oversized"),
}


@pytest.mark.parametrize("name", WRONG_BIDS)
def test_a_refused_bid_does_not_use_up_the_devices_turn(world, bid, name):
    make, reason = WRONG_BIDS[name]
    world.deliver("aggregator", make(world, bid))
    assert world.reasons() == [("aggregator", reason)]
    world.deliver("aggregator", bid)
    assert counted(world) == 5
    assert world.auditor.last_outcome.refusals == {reason: 1}


def test_ciphertexts_that_would_wipe_out_the_product_are_refused(world, bid):
    key = world.new_market.coordinator.decryption[0]
    for value in (0, key.public.n, key.p, key.public.n_squared):
        world.deliver("aggregator", bid_of_ciphertexts(world, stamp_of(bid), [value]))
    assert world.reasons() == [("aggregator", "malformed")] * 4
    assert counted(world) == 4


def test_a_stranger_is_an_unknown_sender(world, bid):
    stranger = resigned(World(founded(customers=4)), bid, sender="house-4")
    world.deliver("aggregator", stranger)
    assert world.reasons() == [("aggregator", "unknown_sender")]


def test_a_bid_that_overtakes_its_open_counts(world):
    hold(world, "open", "aggregator")
    next_cycle(world)
    world.link = None
    world.deliver("aggregator", world.sent("open")[-1])
    assert world.auditor.last_outcome.cycle == world.cycle
    assert (counted(world), world.reasons()) == (5, [])


@pytest.mark.parametrize("crash", ["aggregator", "broker", "coordinator", "house-1"])
def test_bids_lost_in_a_crash_are_sent_again_before_the_gate(world, bid, crash):
    world.run(500)
    world.link = None
    if crash == "broker":
        world.kill_broker()
        world.start_broker()
    else:
        world.restart(crash)
    assert counted(world) == 5
    assert world.auditor.last_outcome.decision.sent % CYCLE < GATE
    assert len({each.payload for each in world.sent("bid", "house-1") if each.topic == bid.topic}) == 1


def test_a_restart_releases_the_recorded_sum_and_no_other(world):
    held = hold(world, "sum")
    next_cycle(world)
    world.restart("aggregator")
    world.link = None
    assert counted(world) == 5
    assert world.sent("sum")[-1].payload == held[0].payload


@pytest.mark.parametrize("clock_error", [0, -CYCLE, -1_800_000_000_000])
def test_a_lost_ledger_releases_no_second_sum(world, clock_error):
    world.run(3 * CYCLE)
    recorded = [
        each for each in world.wire if stamp_of(each).kind == "open" or stamp_of(each).sender.endswith("2")
    ]
    node, released = world.nodes["aggregator"], len(world.sent("sum"))
    world.retained.clear()
    node.ledger.lose(0)
    node.clock_error = clock_error
    world.restart("aggregator")
    for message in recorded if clock_error != -CYCLE else recorded[-3:]:
        world.deliver("aggregator", message)
    world.finish_cycle()
    assert len(world.sent("sum")) == released
    node.clock_error = 0
    assert counted(world) == 5


def test_a_restart_into_the_next_cycle_raises_no_false_alarm(world):
    world.kill("aggregator")
    next_cycle(world)
    world.start("aggregator")
    assert (counted(world), world.reasons()) == (5, [])


def test_the_retained_flag_does_not_hide_a_replayed_bid(world):
    old = world.sent("bid")[0]
    next_cycle(world)
    world.nodes["aggregator"].inbox.append(old._replace(retained=True))
    world.pump()
    assert world.reasons() == [("aggregator", "replayed")]


def test_a_bid_in_another_spelling_does_not_take_the_true_ones_place(world, bid):
    world.deliver("aggregator", bid._replace(payload=b"\xd2\x98\x04" + bid.payload[2:]))
    world.deliver("aggregator", bid)
    assert (world.reasons(), counted(world)) == ([("aggregator", "malformed")], 5)


def test_refusal_counts_cannot_overflow():
    world = World(founded(leaves=2))
    held = hold(world, "partial")
    world.run(0)
    for partial in held:
        world.deliver("aggregator", resigned(world, partial, {"refusals": {"late": 2**63 - 1}}))
    assert world.auditor.last_outcome.refusals == {"late": 2**63 - 1}


def test_too_small_a_side_releases_no_ciphertext(world):
    world.silent = {"supplier-1"}
    next_cycle(world)
    assert world.finish_cycle().decision.reason == "too_few_bidders"
    assert body_of(world.sent("sum")[-1])["ciphertexts"] == b""


def test_a_side_with_no_bidders_sums_to_zero(world):
    world.silent = {"supplier-1", "supplier-2"}
    next_cycle(world)
    outcome = world.finish_cycle()
    assert (outcome.decision.status, outcome.curves["supply"]) == ("no_trade", [0] * 6)


def test_a_pointwise_bid_counts_whole_or_not_at_all():
    world = World(founded(scheme="pointwise"))
    world.link = lambda _, message: [] if message.topic.endswith("house-1/4") else [message]
    outcome = world.finish_cycle()
    assert (outcome.decision.status, outcome.silent) == ("cleared", ["house-1"])
    assert {tuple(body_of(each)["demand"]) for each in world.sent("sum")} == {("house-2", "house-3")}


def test_a_dead_leaf_costs_only_its_own_devices():
    world = World(founded(customers=6, suppliers=0, leaves=2, rule="feeder"))
    world.kill("leaf-2")
    outcome = world.finish_cycle()
    assert (outcome.decision.reason, outcome.silent) == (None, ["house-2", "house-4", "house-6"])
    assert ("aggregator", "no_sum") in world.alarms


def test_a_leaf_cannot_claim_another_leafs_device():
    world = World(founded(leaves=2))
    held = hold(world, "partial", "leaf-1")
    world.run(0)
    world.deliver("aggregator", resigned(world, held[0], {"demand": ["house-1", "house-2"]}))
    assert world.reasons() == [("aggregator", "malformed")]


@pytest.mark.parametrize(
    "topic", ["", "tes", "tes/test/cycle", "tes/test/cycle/1/bid", "tes/test/device/x/price"]
)
def test_any_topic_is_refused_cleanly(world, topic):
    for name in ("aggregator", "coordinator", "house-1"):
        world.deliver(name, Message(topic, world.sent("bid")[0].payload))
    assert len(world.reasons()) == 3


def test_reminders_go_out_in_the_rosters_order_whatever_the_hash_seed():
    world = World(founded(customers=6))
    world.silent = set(world.devices)
    reminders = hold(world, "resend")
    world.run(GATE // 4)
    assert [stamp_of(each).recipient for each in reminders] == list(world.new_market.roster.members)
