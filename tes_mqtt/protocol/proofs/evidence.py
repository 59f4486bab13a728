"""The three messages from which anyone can check a cycle's price again, with no private key."""

from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.proofs.claims import PledgedSum
from tes_mqtt.protocol.proofs.verdicts import read_verdict
from tes_mqtt.protocol.records import Evidence, Position
from tes_mqtt.protocol.wire.bodies import Claim, Verdict
from tes_mqtt.protocol.wire.encoding import Model, decode, encode
from tes_mqtt.protocol.wire.envelope import read_envelope
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind


class _Messages(Model):
    sum: bytes
    claim: bytes
    verdict: bytes


def evidence_of(at: Position, roster: Roster, total: bytes, claim: bytes, verdict: bytes) -> Evidence:
    data = encode(_Messages(sum=total, claim=claim, verdict=verdict).model_dump())
    return Evidence(manifest=at.manifest, roster=roster.version, cycle=at.cycle, data=data)


def check_evidence(evidence: Evidence, manifest: Manifest, roster: Roster) -> Verdict:
    messages, root = _Messages.read(decode(evidence.data)), manifest.body.root
    total = read_envelope(messages.sum, manifest.max_bytes[Kind.SUM])
    claim = read_envelope(messages.claim, manifest.max_bytes[Kind.CLAIM])
    at = Position(manifest=manifest.version, cycle=evidence.cycle, nonce=total.stamp.nonce)
    for envelope, kind, sender, recipient in (
        (total, Kind.SUM, root, COORDINATOR),
        (claim, Kind.CLAIM, COORDINATOR, root),
    ):
        if envelope.stamp != manifest.stamp(kind, sender, recipient, at):
            raise Rejected(Reason.REPLAYED, f"the {kind} is that of another cycle")
        envelope.verify(manifest.signing_key(sender))
    verdict, claimed = read_verdict(messages.verdict, total.stamp, manifest), Claim.read(claim.body)
    if verdict != claimed.outcome:
        raise Rejected(Reason.FORGED, "the verdict is not the outcome that was claimed")
    pledged = PledgedSum(total, manifest, roster)
    if roster.has_too_few({side: len(names) for side, names in pledged.body.members.items()}):
        raise Rejected(Reason.MALFORMED, "a side has fewer bids than its minimum")
    try:
        pledged.check(claimed)
    except Rejected as rejected:
        raise Rejected(rejected.reason, f"the claim fails: {rejected.detail}") from None
    return verdict
