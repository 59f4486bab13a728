"""One cycle at the coordinator of a market with proofs: check the sum, claim the outcome, get a verdict."""

from tes_mqtt.crypto.paillier import PrivateKey
from tes_mqtt.crypto.proofs.layout import Opening
from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.clearing import Clearing
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.coordinator.decision import Decision
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.protocol.proofs.claims import PledgedSum
from tes_mqtt.protocol.proofs.evidence import evidence_of
from tes_mqtt.protocol.proofs.verdicts import read_verdict
from tes_mqtt.protocol.records import Evidence, Position
from tes_mqtt.protocol.wire.bodies import Fallback, Terms
from tes_mqtt.protocol.wire.envelope import Envelope, assemble, sign
from tes_mqtt.protocol.wire.refusals import Reason, Rejected


class ProvenDecision(Decision):
    """After a restart the aggregator sends the same sum again, which gives the same outcome."""

    def __init__(
        self, manifest: Manifest, roster: Roster, keys: tuple[SigningKey, PrivateKey], terms: Terms | None
    ) -> None:
        super().__init__(manifest, roster, keys[1], terms)
        self.claim: Publish | None = None  # Once it is made, it is sent until the verdict comes.
        self._signing_key = keys[0]
        self._openings: dict[Side, Opening] = {}

    def add(self, envelope: Envelope) -> Clearing | Fallback | None:
        """None means that it waits: for the verdict or, after a bad sum, for the deadline."""
        try:
            self._sum = PledgedSum(envelope, self._manifest, self._roster)
            result = super().add(envelope)
            self.invalid = self._sum.body.invalid
        except Rejected:
            result = Fallback.IMPOSSIBLE_SUM
        if result is Fallback.IMPOSSIBLE_SUM:
            # One reason at one time, or an aggregator could learn from how its sum failed.
            self.fallback_at_deadline = Fallback.BAD_SUM
            return None
        if not isinstance(result, Clearing) or result.index is None:
            return result
        self._envelope, self._result, stamp = envelope, result, self._sum.claim_stamp
        claim = self._sum.claim(result, self._terms, self._openings)
        self.claim = Publish(stamp.topic, sign(self._signing_key, stamp, claim))
        self.fallback_at_deadline = Fallback.NO_VERDICT
        return None

    def take_verdict(self, data: bytes, at: Position) -> tuple[Clearing, Evidence]:
        assert self.claim
        total = self._envelope
        if read_verdict(data, total.stamp, self._manifest) != self._sum.outcome(self._result, self._terms):
            raise Rejected(Reason.MALFORMED, "the verdict is not the outcome that was claimed")
        signed_sum = assemble(total.protected, total.payload, total.signature)
        return self._result, evidence_of(at, self._roster, signed_sum, self.claim.payload, data)

    def _unpack(self, side: Side, blocks: list[int]) -> list[int]:
        opening = self._manifest.layouts[side].open_sum(blocks, self._sum.commitments[side])
        if opening is None:
            raise ValueError("the product of the pledges does not open to the sum")
        self._openings[side] = opening
        return list(opening.values)
