"""With slow signatures, a cycle that goes badly must not cost so much more that the next one does too."""

from collections import Counter

import pytest

from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.wire.envelope import Envelope
from tests.model.world import GATE, World, founded
from tests.protocol.craft import hold, next_cycle


@pytest.fixture
def verified(monkeypatch):
    """How many messages of each kind had their signature checked."""
    counts = Counter()

    def counted(method):
        def counting(envelope, key, **options):
            counts[envelope.stamp.kind] += 1
            return method(envelope, key, **options)

        return counting

    for name in ("verify", "is_signed_by"):
        monkeypatch.setattr(Envelope, name, counted(getattr(Envelope, name)))
    return counts


def started(signature):
    world = World(founded(signature=signature))
    world.run(0)
    return world


def test_a_device_verifies_one_open_however_often_it_is_repeated(verified):
    world = started("paillier")
    hold(world, "sum")
    world.finish_cycle()
    verified.clear()
    world.wire.clear()
    assert world.finish_cycle().decision.reason == "no_sum"
    repeats = len(world.sent("open"))
    assert repeats == 4
    assert verified["open"] == len(world.devices) + repeats  # The aggregator takes the time from each.


def test_late_bids_and_requests_that_cannot_be_answered_are_not_verified(verified):
    world = started("paillier")
    held, world.silent = hold(world, "bid", "house-1"), {"house-2"}
    next_cycle(world)
    world.run(GATE)
    verified.clear()
    world.deliver("aggregator", held[0])
    world.deliver("house-2", world.sent("resend", "house-2")[0])
    assert (verified, world.reasons()) == ({}, [("aggregator", "late")])


@pytest.mark.parametrize("signature", ["ed25519", "paillier"])
def test_a_forged_request_that_could_be_answered_is_refused(signature):
    world = started(signature)
    held = hold(world, "bid", "house-1")
    next_cycle(world)
    world.run(GATE // 2)
    request, sent = world.sent("resend", "house-1")[0], len(held)
    world.deliver("house-1", Message(request.topic, request.payload[:-1] + bytes([request.payload[-1] ^ 1])))
    assert (len(held), world.reasons()) == (sent, [("house-1", "forged")])
