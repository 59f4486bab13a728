"""Bids that arrive together are judged as if each had come alone."""

import pytest

from tes_mqtt.protocol.effects import Message
from tests.model.world import GATE, World, founded, stamp_of
from tests.protocol.craft import bid_of_ciphertexts, body_of, hold, next_cycle, resigned


def spoiled(world, fault, bid, other):
    manifest = world.new_market.manifest
    match fault:
        case "signature":
            return Message(bid.topic, bid.payload[:-1] + bytes([bid.payload[-1] ^ 1]))
        case "seal":
            return resigned(world, bid, {"sealed": body_of(other)["sealed"]})
        case "question":
            return resigned(world, bid, {"index": 1})
        case "factor":
            return bid_of_ciphertexts(world, stamp_of(bid), [world.new_market.coordinator.decryption[0].p])
        case "range":
            return bid_of_ciphertexts(world, stamp_of(bid), [manifest.paillier.n_squared + 1])


@pytest.mark.parametrize("signature", ["ed25519", "paillier"])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("signature", "forged"),
        ("seal", "forged"),
        ("question", "replayed"),
        ("factor", "malformed"),
        ("range", "malformed"),
    ],
)
def test_one_bad_bid_in_a_batch_costs_only_itself(signature, fault, reason):
    world = World(founded(signature=signature))
    world.run(0)
    bids = hold(world, "bid")
    next_cycle(world)
    bids[1] = spoiled(world, fault, bids[1], bids[0])
    world.nodes["aggregator"].inbox.extend([*bids, bids[0]])
    world.run(GATE)
    assert world.reasons() == [("aggregator", reason)]
    outcome = world.auditor.last_outcome  # The auditor has compared it with the plain answer.
    assert (outcome.cycle, outcome.silent, outcome.decision.reason) == (world.cycle, ["house-2"], None)
