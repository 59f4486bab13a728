"""The most harmful plaintext of each kind, and the messages that carry it under a participant's true keys."""

from collections.abc import Sequence

from tes_mqtt.crypto.blinding import FullBlinding
from tes_mqtt.crypto.proofs.bids import BidProver, ProvenBid
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.protocol.device.bids import seal_bid, write_proven_bid
from tes_mqtt.protocol.documents.new_market import NewMarket
from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.wire.bodies import Bid, Sum
from tes_mqtt.protocol.wire.envelope import read_envelope, sign


def false_bid(market: NewMarket, true: Message, plaintext: Sequence[int]) -> Message:
    """A customer's bid of any whole numbers, one for each price, with the best proof that it can have."""
    manifest, envelope = market.manifest, read_envelope(true.payload, len(true.payload))
    stamp, index, key = envelope.stamp, Bid.read(envelope.body).index, market.devices[envelope.stamp.sender]
    if not manifest.rules.proofs:
        data = manifest.paillier.encode(_encrypted(market, plaintext, stamp.part, index))
        return true._replace(payload=seal_bid(key, manifest, stamp, data, index))

    def prove(_: Sequence[int], low: int, high: int, context: bytes) -> ProvenBid:
        return BidProver(manifest.layouts[Side.DEMAND]).prove_anyway(plaintext, low, high, context)

    unused, limits = Curve(Side.DEMAND, (0,)), market.roster.limits(stamp.sender)
    return true._replace(payload=write_proven_bid(key, manifest, stamp, unused, limits, prove))


def false_sum(market: NewMarket, true: Message, extra: Sequence[int]) -> Message:
    """The root's sum with demand that no one bid multiplied in."""
    manifest, envelope = market.manifest, read_envelope(true.payload, len(true.payload))
    body, public = Sum.read(envelope.body), manifest.paillier
    if not body.demand or body.withheld:
        return true
    if manifest.rules.proofs:
        added = list(BidProver(manifest.layouts[Side.DEMAND]).prove_anyway(extra, 0, 0, b"").ciphertexts)
    else:
        added = _encrypted(market, extra, envelope.stamp.part, body.index)
    values = public.decode(body.ciphertexts, len(body.ciphertexts) // public.ciphertext_bytes)
    values[: len(added)] = map(public.add, values, added)
    key = market.aggregators[envelope.stamp.sender].signing[-1]
    altered = body.model_copy(update={"ciphertexts": public.encode(values)})
    return true._replace(payload=sign(key, envelope.stamp, altered))


def _encrypted(market: NewMarket, plaintext: Sequence[int], part: int, index: int | None) -> list[int]:
    """As a device packs a part, but a value may be negative or wider than its slot."""
    public, packing = market.manifest.paillier, market.manifest.packing[Side.DEMAND]
    width, step = market.manifest.rules.slots_per_part, packing.slots_per_block
    values = (
        plaintext[part * width : (part + 1) * width] if index is None else [*plaintext, 0][index : index + 2]
    )
    blocks = (values[at : at + step] for at in range(0, len(values), step))
    packed = (sum(value << slot * packing.slot_bits for slot, value in enumerate(block)) for block in blocks)
    return [FullBlinding(public).encrypt(block % public.n) for block in packed]
