"""From a curve to the bytes of a bid: pack, encrypt, seal, sign."""

from tes_mqtt.crypto.blinding import Encryptor
from tes_mqtt.crypto.sealing import seal
from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.bidding import BidRequest, Outdoor
from tes_mqtt.market.clearing import margin
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.numbers import from_units
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.rules import Limits, Rules
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.bodies import Bid
from tes_mqtt.protocol.wire.envelope import sign
from tes_mqtt.protocol.wire.stamp import Stamp


def bid_request(
    rules: Rules, side: Side, cycle: int, outdoor: Outdoor | None = None, limits: Limits | None = None
) -> BidRequest:
    least, most = limits or rules.limits(side)
    return BidRequest(
        cycle=cycle,
        start=moment(cycle * rules.cycle_ms),
        end=moment((cycle + 1) * rules.cycle_ms),
        side=side,
        grid=rules.grid,
        max_quantity=from_units(most, rules.decimals),
        min_quantity=from_units(least, rules.decimals),
        decimals=rules.decimals,
        outdoor=outdoor,
    )


def check_curve(curve: Curve, side: Side, rules: Rules, limits: Limits | None = None) -> None:
    if curve.side is not side:
        raise ValueError(f"this device is enrolled on the {side} side")
    if len(curve.units) != rules.points:
        raise ValueError(f"a bid needs {rules.points} quantities, one for each price, not {len(curve.units)}")
    curve.check_within(*(limits or rules.limits(side)), rules.decimals)


def write_bid(
    key: SigningKey, manifest: Manifest, stamp: Stamp, curve: Curve, index: int | None, encryptor: Encryptor
) -> bytes:
    """One part of a bid. `index` is the grid price that an iterative round asks about."""
    width = manifest.rules.slots_per_part
    if shift := manifest.rules.shift(curve.side):
        curve = Curve(curve.side, tuple(each + shift for each in curve.units))
    values = (
        curve.units[stamp.part * width : (stamp.part + 1) * width] if index is None else margin(curve, index)
    )
    ciphertexts = [encryptor.encrypt(block) for block in manifest.packing[curve.side].pack(values)]
    sealed = seal(
        manifest.body.aggregators[stamp.recipient].sealing,
        manifest.paillier.encode(ciphertexts),
        stamp.sealing_context(),
    )
    return sign(key, stamp, Bid(index=index, sealed=sealed))
