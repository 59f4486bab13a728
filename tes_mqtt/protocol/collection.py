"""One round at an aggregator: what it has taken in, whom it still waits for, and what it may release."""

from collections.abc import Collection as Names

from tes_mqtt.crypto.sealing import SealingKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.bodies import Bid, Fallback, Open, Sum
from tes_mqtt.protocol.envelope import Envelope
from tes_mqtt.protocol.manifest import Manifest
from tes_mqtt.protocol.refusals import Reason, Rejected
from tes_mqtt.protocol.roster import Roster
from tes_mqtt.protocol.rules import Method
from tes_mqtt.protocol.stamp import Stamp
from tes_mqtt.protocol.tally import Contribution, Tally, read_product


class Collection:
    def __init__(
        self,
        number: int,
        opening: Open,
        expected: Names[str],
        manifest: Manifest,
        roster: Roster,
        key: SealingKey,
    ) -> None:
        self.number = number
        self.opening = opening
        self.expected = expected
        self.tally = Tally(manifest.paillier, manifest.rules.parts(number))
        self._manifest = manifest
        self._roster = roster
        self._key = key
        self._leaf_of: dict[str, str] = {}
        self._leaf_withheld = False

    @property
    def is_complete(self) -> bool:
        return len(self.tally.senders) == len(self.expected)

    def awaits(self, stamp: Stamp) -> bool:
        return stamp.part in self.tally.parts and stamp.sender in self.expected

    def missing(self) -> list[str]:
        return [name for name in self.expected if name not in self.tally.senders]

    def root_closes_at(self) -> int:
        """Leaves close at the gate, so their root waits a little longer."""
        is_iterative = self._manifest.rules.method is Method.ITERATIVE
        return self.opening.gate + (self.opening.deadline - self.opening.gate) // (6 if is_iterative else 2)

    def open_bids(self, envelopes: list[Envelope]) -> list[list[int]]:
        """Each one's ciphertexts. One invalid bid refuses them all."""
        bids = [Bid.read(envelope.body) for envelope in envelopes]
        for bid in bids:
            self._check_question(bid.index)
        members, blocks = self._roster.members, self._manifest.blocks_per_part
        encoded = [
            (self._unseal(bid.sealed, envelope), blocks[members[envelope.stamp.sender].side])
            for bid, envelope in zip(bids, envelopes, strict=True)
        ]
        try:
            return self._manifest.paillier.decode_each(encoded)
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None

    def add_bid(self, stamp: Stamp, ciphertexts: list[int]) -> None:
        side = self._roster.members[stamp.sender].side
        self.tally.add(stamp.sender, stamp.part, Contribution({side: [stamp.sender]}, {side: ciphertexts}))

    def add_partial(self, envelope: Envelope) -> Sum:
        leaf, body = envelope.stamp.sender, Sum.read(envelope.body)
        self._check_question(body.index)
        contribution = read_product(body, self._unseal(body.ciphertexts, envelope), self._manifest)
        for side, names in body.members.items():
            for name in names:
                # Rosters reach the servers one by one, so a leaf may know a device that the root does not.
                member = self._roster.members.get(name)
                is_enrolled = member is not None and (member.side, member.aggregator) == (side, leaf)
                if self._leaf_of.get(name, leaf) != leaf or (
                    body.roster == self._roster.version and not is_enrolled
                ):
                    raise Rejected(Reason.MALFORMED, f"{name} is not one of the devices of {leaf}")
        if body.withheld and self.number == 0:
            raise Rejected(Reason.MALFORMED, "a leaf withholds nothing in the first round")
        self.tally.add(leaf, envelope.stamp.part, contribution)
        self._leaf_of |= dict.fromkeys(body.demand + body.supply, leaf)
        self._leaf_withheld |= body.withheld is not None
        return body

    def withheld(self, *, is_root: bool) -> Fallback | None:
        # Two rounds' sums over different members would differ by those members' curves.
        if self.number > 0 and (not self.is_complete or self._leaf_withheld):
            return Fallback.DROPOUT
        least = self._manifest.rules.min_bidders
        if is_root and any(0 < len(self.tally.members[side]) < least for side in Side):
            return Fallback.TOO_FEW_BIDDERS
        return None

    def _check_question(self, index: int | None) -> None:
        # Else a coordinator could ask one device about a price at which all the others bid nothing.
        if index != self.opening.index:
            raise Rejected(Reason.REPLAYED, "it answers another question than this round's")

    def _unseal(self, sealed: bytes, envelope: Envelope) -> bytes:
        try:
            return self._key.unseal(sealed, envelope.stamp.sealing_context())
        except ValueError as error:
            raise Rejected(Reason.FORGED, str(error)) from None
