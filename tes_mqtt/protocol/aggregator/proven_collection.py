"""A round of bids with proofs. Only those whose pledge and proof hold are multiplied."""

from functools import cached_property

from tes_mqtt.crypto.proofs.bids import BidToCheck, verify_bids
from tes_mqtt.protocol.aggregator.collection import BidCollection
from tes_mqtt.protocol.aggregator.tally import Contribution
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect
from tes_mqtt.protocol.proofs.pledges import read_pledge
from tes_mqtt.protocol.proofs.proven_bids import split_proven_bid
from tes_mqtt.protocol.wire.bodies import Bid
from tes_mqtt.protocol.wire.envelope import Envelope
from tes_mqtt.protocol.wire.refusals import Rejected

# A batch has a fixed cost. But its bids wait in memory, and the last one is checked after the gate.
_BATCH_BIDS, _BATCH_POINTS = 1024, 110_000


class ProvenCollection(BidCollection):
    def add(self, envelope: Envelope) -> list[Effect]:
        """Its sender signed it, so a bid that fails uses up the turn: no one gets many tries at a proof."""
        stamp, manifest, roster = envelope.stamp, self.manifest, self.roster
        self.tally.senders.add(stamp.sender)
        try:
            bid = Bid.read(envelope.body)
            pledge = bid.pledge or b""
            commitment = read_pledge(pledge, stamp.sender, stamp, manifest, roster, verify=True)
            data = self._unseal(bid.index, bid.sealed, stamp)
            self._unchecked[stamp.sender] = (
                pledge,
                split_proven_bid(data, commitment, stamp, manifest, roster),
            )
        except Rejected as rejected:
            return [self._leave_out(stamp.sender, rejected.detail)]
        is_full = len(self._unchecked) >= min(_BATCH_BIDS, _BATCH_POINTS // manifest.rules.points)
        return self.settle() if is_full else []

    def settle(self) -> list[Effect]:
        effects: list[Effect] = []
        verdicts = verify_bids([bid for _, bid in self._unchecked.values()])
        for (name, (pledge, bid)), holds in zip(self._unchecked.items(), verdicts, strict=True):
            if holds:
                side = self.roster.members[name].side
                self.tally.add(name, 0, Contribution({side: [name]}, {side: list(bid.ciphertexts)}))
                self.pledges[name] = pledge
            else:
                effects.append(self._leave_out(name, "its proof does not show a curve within its limit"))
        self._unchecked.clear()
        return effects

    @cached_property
    def _unchecked(self) -> dict[str, tuple[bytes, BidToCheck]]:
        return {}

    def _leave_out(self, name: str, why: str) -> Alarm:
        self.invalid.append(name)
        return Alarm(AlarmCode.INVALID_BID, f"the bid of {name} is left out: {why}")
