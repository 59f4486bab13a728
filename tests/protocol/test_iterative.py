import pytest

from tests.model.world import World, founded, stamp_of
from tests.protocol.craft import body_of, hold, resigned


@pytest.fixture
def world():
    return World(founded(method="iterative", points=16))


def test_the_coordinator_learns_only_the_prices_it_asked_about(world):
    outcome = world.finish_cycle()
    assert (outcome.decision.status, outcome.rounds) == ("cleared", 4)
    assert sum(value is not None for value in outcome.curves["demand"]) <= 2 * outcome.rounds


@pytest.mark.parametrize("leaves", [0, 2])
def test_a_dropout_ends_the_cycle_with_no_second_cohort(leaves):
    world = World(founded(method="iterative", leaves=leaves))
    world.link = lambda _, message: [] if message.topic.endswith("house-1/1") else [message]
    assert world.finish_cycle().decision.reason == "dropout"
    assert body_of(world.sent("sum")[-1])["ciphertexts"] == b""


def test_a_device_that_missed_the_first_round_stays_out(world):
    world.link = lambda _, message: [] if message.topic.endswith("house-1/0") else [message]
    outcome = world.finish_cycle()
    assert (outcome.decision.status, outcome.silent) == ("cleared", ["house-1"])


@pytest.mark.parametrize("restarts", [False, True])
def test_a_coordinator_cannot_sweep_the_grid(world, restarts):
    hold(world, "bid")
    world.run(0)
    first = world.sent("open")[0]
    for part in range(16):
        for index in (part, 15 - part):
            world.deliver("house-1", resigned(world, first, {"index": index}, part=part))
            if restarts:
                world.restart("house-1")
    answers = {each.payload: stamp_of(each).part for each in world.sent("bid", "house-1")}
    assert sorted(answers.values()) == list(range(len(answers)))
    assert len(answers) == (1 if restarts else 6)


def test_a_device_that_is_asked_another_question_is_not_summed(world):
    def link(receiver, message):
        is_open = stamp_of(message).kind == "open"
        return [resigned(world, message, {"index": 0})] if is_open and receiver == "house-1" else [message]

    world.finish_cycle()
    world.link = link
    assert world.finish_cycle().silent == ["house-1"]


@pytest.mark.parametrize("server", ["aggregator", "coordinator"])
def test_a_server_that_restarts_between_rounds_carries_on(world, server):
    world.link = lambda _, message: [] if message.topic.endswith("house-1/2") else [message]
    world.run(100)
    world.link = None
    world.restart(server)
    outcome = world.finish_cycle()
    assert (outcome.decision.status, outcome.silent) == ("cleared", [])
