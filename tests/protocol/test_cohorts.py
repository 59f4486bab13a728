"""How few bids a sum may hold, and what a feeder does with few or none."""

from dataclasses import replace

import pytest

from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.roster import Roster
from tests.model.world import TERMS, World, founded
from tests.protocol.craft import body_of, hold, resigned


def alarms(world, name="coordinator"):
    return [code for who, code in world.alarms if who == name]


def one_supplier():
    market = founded(customers=4, suppliers=1, min_bidders=1)
    roster = Roster.issue(market.registrar, market.manifest, 1, market.roster.members, {Side.DEMAND: 3})
    return World(replace(market, roster=roster))


def test_a_lone_supplier_does_not_lower_the_houses_minimum():
    world = one_supplier()
    world.silent = {"house-1"}
    assert world.finish_cycle().decision.status == "cleared"
    world.silent = {"house-1", "house-2"}
    outcome = world.finish_cycle()
    assert (outcome.decision.reason, outcome.curves, alarms(world)) == (
        "too_few_bidders",
        {},
        ["too_few_bidders"],
    )
    assert body_of(world.sent("sum")[-1])["ciphertexts"] == b""


def test_the_coordinator_keeps_a_sides_minimum_too():
    world = one_supplier()
    held = hold(world, "sum")
    world.run(0)
    world.deliver("coordinator", resigned(world, held[0], {"demand": ["house-1", "house-2"]}))
    assert world.auditor.last_outcome.decision.reason == "too_few_bidders"


@pytest.mark.parametrize(("least", "status"), [(2, "fallback"), (1, "cleared")])
@pytest.mark.parametrize("leaves", [0, 2])
def test_a_feeder_that_hears_no_one_falls_back_unless_its_minimum_is_one(least, status, leaves):
    world = World(founded(customers=4, suppliers=0, rule="feeder", min_bidders=least, leaves=leaves))
    for name in world.new_market.manifest.leaves or world.devices:
        world.kill(name)
    assert world.finish_cycle().decision.status == status


def test_reserves_above_the_capacity_are_infeasible():
    world = World(founded(customers=4, suppliers=0, rule="feeder"))
    world.finish_cycle()
    world.role("coordinator")._terms = lambda _: TERMS.model_copy(update={"capacity": 150})
    world.silent = {"house-3", "house-4"}
    world.curve = lambda name, cycle, usual=world.curve: replace(usual(name, cycle), units=(9, 9, 9, 0, 0, 0))
    assert world.finish_cycle().decision.status == "infeasible"


@pytest.mark.parametrize(("price", "is_off"), [("2.33", True), ("-0.40", True), ("0.5", False), ("0", False)])
def test_a_base_price_off_the_grid_raises_an_alarm(price, is_off):
    world = World(founded(suppliers=0, rule="feeder"))
    world.finish_cycle()
    world.role("coordinator")._terms = lambda _: TERMS.model_copy(update={"base_price": price})
    assert world.finish_cycle().decision.price
    assert alarms(world) == ["base_price_off_grid"] * is_off
