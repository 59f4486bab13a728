"""What is sealed in a bid with a proof: the device's range, the ciphertexts, and the proof."""

from gmpy2 import mpz

from tes_mqtt.crypto.proofs.bids import BidToCheck, ProvenBid
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Limits
from tes_mqtt.protocol.wire.encoding import encode
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Stamp

_BOUND_BYTES = 8


def proof_context(stamp: Stamp, manifest: Manifest, *more: object) -> bytes:
    """Ties a proof to one message of one market."""
    return encode([stamp.to_wire(), manifest.digest, *more])


def join_proven_bid(bid: ProvenBid, shifted: Limits, manifest: Manifest) -> bytes:
    bounds = b"".join(bound.to_bytes(_BOUND_BYTES) for bound in shifted)
    return bounds + manifest.paillier.encode(list(bid.ciphertexts)) + bid.proof


def split_proven_bid(
    data: bytes, commitment: int, stamp: Stamp, manifest: Manifest, roster: Roster
) -> BidToCheck:
    """The bid states the range that it proves, so that an owner can narrow it without the registrar."""
    side = roster.members[stamp.sender].side
    layout, shift, limits = manifest.layouts[side], manifest.rules.shift(side), roster.limits(stamp.sender)
    low, high = (int.from_bytes(data[at : at + _BOUND_BYTES]) for at in (0, _BOUND_BYTES))
    if not limits.least + shift <= low <= high <= limits.most + shift:
        raise Rejected(Reason.MALFORMED, "it claims a wider limit than the roster gives it")
    width = manifest.paillier.ciphertext_bytes
    proof_at = 2 * _BOUND_BYTES + layout.blocks * width
    # Their range is checked with the proof, for a whole batch at once.
    ciphertexts = [
        mpz.from_bytes(data[at : at + width], "big") for at in range(2 * _BOUND_BYTES, proof_at, width)
    ]
    return BidToCheck(
        layout, proof_context(stamp, manifest), low, high, commitment, ciphertexts, data[proof_at:]
    )
