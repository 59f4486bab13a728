import pytest

from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.protocol.effects import Message
from tests.model.world import CYCLE, DEADLINE, GATE, YEAR, World, stamp_of
from tests.protocol.craft import hold, next_cycle, resigned


def award(world):
    return world.role("house-1").award


def test_allocations_add_up_to_the_quantity_on_each_side(world):
    quantity = world.auditor.last_outcome.quantity
    for side in ("house", "supplier"):
        total = sum(world.role(name).award.quantity for name in world.devices if name.startswith(side))
        assert float(total) == pytest.approx(quantity / 100, abs=1e-9)


def test_a_price_lasts_until_the_next_outcome_is_due(world):
    world.kill("coordinator")
    world.run(CYCLE + DEADLINE - 1)
    assert award(world) is not None
    world.run(1)
    assert award(world) is None


def test_a_fallback_withdraws_the_price_at_once(world):
    world.silent = {"supplier-1"}
    next_cycle(world)
    world.run(GATE)
    assert award(world) is None


@pytest.mark.parametrize("kind", ["open", "price"])
def test_last_cycles_message_is_refused_also_after_a_restart(world, kind):
    old = world.sent(kind, "house-1" if kind == "price" else None)[0]
    next_cycle(world)
    world.deliver("house-1", old)
    assert world.reasons() == [("house-1", "replayed")]
    world.kill_broker()
    world.restart("house-1")
    world.nodes["house-1"].is_connected = True
    world.deliver("house-1", old)
    assert (len(world.reasons()), award(world)) == (1, None)


def test_another_devices_price_is_refused(world):
    own = hold(world, "price", "house-1")
    next_cycle(world)
    world.deliver("house-1", Message(own[0].topic, world.sent("price", "house-2")[-1].payload))
    assert world.reasons() == [("house-1", "reordered")]
    assert award(world).cycle == world.cycle - 1


@pytest.mark.parametrize(
    ("body", "stamp", "reason"),
    [
        ({"price": "0.0"}, {}, "duplicate"),
        ({}, {"nonce": bytes(16)}, "duplicate"),
        ({"price": "0.05"}, {}, "malformed"),
    ],
)
def test_the_coordinator_itself_cannot_change_a_price(world, body, stamp, reason):
    before = award(world)
    world.deliver(
        "house-1", resigned(world, world.sent("price", "house-1")[0], body | {"counted": False}, **stamp)
    )
    assert (world.reasons(), award(world)) == ([("house-1", reason)], before)


def test_only_the_coordinator_sets_prices(world):
    world.deliver("house-1", resigned(world, world.sent("price", "house-1")[0], sender="aggregator"))
    assert world.reasons() == [("house-1", "unknown_sender")]


def test_a_cycle_that_was_held_back_is_refused_without_a_wall_clock(world):
    world.nodes["house-1"].clock_error = -world.time
    held = []
    world.link = lambda receiver, message: held.append(message) or [] if receiver == "house-1" else [message]
    world.run(5 * CYCLE)
    for message in [
        each for each in held if stamp_of(each).cycle < world.cycle - 1 and stamp_of(each).kind != "resend"
    ]:
        world.deliver("house-1", message)
    assert {reason for _, reason in world.reasons()} == {"late"}
    assert award(world) is None


def test_a_synchronised_device_refuses_an_old_open_at_first_start():
    world = World()
    world.kill("house-1")
    world.run(0)
    old = world.sent("open")[0]
    world.kill("coordinator")
    world.run(3 * CYCLE)
    world.nodes["house-1"].synchronised = True
    world.start("house-1")
    world.deliver("house-1", old)
    assert (world.reasons(), world.sent("bid", "house-1")) == ([("house-1", "late")], [])


@pytest.mark.parametrize("error", [-1_800_000_000_000, -YEAR, YEAR])
def test_a_wrong_wall_clock_changes_nothing(world, error):
    for name in ("house-1", "aggregator"):
        world.nodes[name].clock_error = error
        world.restart(name)
    next_cycle(world)
    assert (award(world).cycle, award(world).counted) == (world.cycle, True)


def test_a_restart_between_bid_and_price_keeps_the_award(world):
    held = hold(world, "price", "house-1")
    next_cycle(world)
    world.retained.pop(held[0].topic)
    world.restart("house-1")
    world.deliver("house-1", held[0])
    traded = sum(world.role(f"house-{number}").award.quantity for number in (1, 2, 3))
    assert award(world).quantity > 0
    assert float(traded) == pytest.approx(world.auditor.last_outcome.quantity / 100, abs=1e-9)


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        (Curve(Side.DEMAND, (1001,) * 6), "limit of 10.00"),
        (Curve(Side.DEMAND, (1,) * 5), "needs 6"),
        (Curve(Side.SUPPLY, (1,) * 6), "demand side"),
    ],
)
def test_a_curve_out_of_range_is_refused_before_encryption(world, curve, cause):
    world.silent = {"house-1"}
    next_cycle(world)
    with pytest.raises(ValueError, match=cause):
        world.role("house-1").submit(world.cycle, curve, world.now("house-1"))


def test_a_replayed_request_brings_no_flood_of_bids(world):
    hold(world, "bid", "house-1")
    next_cycle(world)
    world.run(GATE // 4)
    before = len(world.sent("bid", "house-1"))
    for _ in range(20):
        world.deliver("house-1", world.sent("resend", "house-1")[0])
    assert len(world.sent("bid", "house-1")) == before


def test_a_restart_after_the_price_keeps_the_award_and_takes_no_other(world):
    before, price = award(world), world.sent("price", "house-1")[0]
    world.nodes["house-1"].synchronised = True
    world.retained.clear()
    world.restart("house-1")
    world.deliver("house-1", resigned(world, price, {"price": "0.0"}))
    world.deliver("house-1", price)
    assert before.quantity > 0
    assert (award(world), world.reasons()) == (before, [("house-1", "duplicate")])
