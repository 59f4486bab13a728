"""A verdict: the root aggregator's signature on a cycle's one outcome, without which no price counts."""

from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.wire.bodies import Open, Price, Verdict
from tes_mqtt.protocol.wire.envelope import read_envelope
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import EVERYONE, Kind, Stamp

_RULED_ON = {"status", "price", "demand_share", "supply_share"}


def read_verdict(data: bytes, cycle: Stamp, manifest: Manifest) -> Verdict:
    """Verified, and made in the cycle of the given stamp."""
    envelope, root = read_envelope(data, manifest.max_bytes[Kind.VERDICT]), manifest.body.root
    if envelope.stamp != cycle._replace(kind=Kind.VERDICT, sender=root, recipient=EVERYONE, part=0):
        raise Rejected(Reason.REPLAYED, "the verdict is that of another cycle")
    envelope.verify(manifest.signing_key(root), broadcast=True)
    return Verdict.read(envelope.body)


def check_price(price: Price, stamp: Stamp, manifest: Manifest, opening: Open | None = None) -> None:
    """With proofs, the coordinator's signature is not enough. `opening` is the cycle's, if it was heard."""
    rules = manifest.rules
    if not rules.proofs:
        return
    start, end = stamp.cycle * rules.cycle_ms, (stamp.cycle + 1) * rules.cycle_ms
    # Or a true price could be stretched over days.
    if (price.start, price.end, price.valid_until) != (
        start,
        end,
        end + rules.deadline_ms,
    ) or price.sent < start:
        raise Rejected(Reason.MALFORMED, "the times are not those of its cycle")
    if price.price is None:
        return
    if price.verdict is None:
        raise Rejected(Reason.FORGED, "the price has no verdict")
    verdict = read_verdict(price.verdict, stamp, manifest)
    if verdict.model_dump(include=_RULED_ON) != price.model_dump(include=_RULED_ON):
        raise Rejected(Reason.FORGED, "the price is not the one in its verdict")
    if opening and verdict.terms != opening.terms:
        raise Rejected(Reason.FORGED, "the verdict is under other terms than the cycle opened with")
