"""One round at an aggregator: the bids of its devices, or at the root of a tree its leaves' products."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import ClassVar

from tes_mqtt.crypto.sealing import SealingKey
from tes_mqtt.crypto.signatures import VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.aggregator.tally import Contribution, Tally, read_product
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Method
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect
from tes_mqtt.protocol.proofs.pledges import read_pledges
from tes_mqtt.protocol.wire.bodies import MIXED_ROSTERS, Bid, Fallback, Open, Sum
from tes_mqtt.protocol.wire.envelope import Envelope
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Kind, Stamp


class Collection(ABC):
    KIND: ClassVar[Kind]

    def __init__(
        self,
        number: int,
        opening: Open,
        expected: set[str],
        manifest: Manifest,
        roster: Roster,
        key: SealingKey,
    ) -> None:
        self.number = number
        self.opening = opening
        self.expected = expected
        self.tally = Tally(manifest.paillier, manifest.rules.parts(number))
        self.refusals: Counter[Reason] = Counter()  # Those that the senders report.
        self.manifest = manifest
        self.roster = roster
        self._key = key
        self._sender_withheld = False
        self.pledges: dict[str, bytes] = {}  # With proofs, by member.
        self.invalid: list[str] = []  # With proofs, those whose bid failed.
        self.rosters_used: dict[str, int] = {}  # By leaf.

    @staticmethod
    @abstractmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> set[str]: ...

    @staticmethod
    @abstractmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None: ...

    @property
    @abstractmethod
    def closes(self) -> int:
        """In market time."""

    @abstractmethod
    def add(self, envelope: Envelope) -> list[Effect]:
        """Unseals a verified message and multiplies it in, or raises `Rejected` and changes nothing."""

    def settle(self) -> list[Effect]:
        """As the round closes: finishes the checks that `add` put off, and says what was amiss."""
        return []

    @property
    def is_complete(self) -> bool:
        return len(self.tally.senders) == len(self.expected)

    @property
    def roster_version(self) -> int:
        """That of the roster under which the members were taken."""
        first, *others = {*self.rosters_used.values()} or {self.roster.version}
        return MIXED_ROSTERS if others else first

    def awaits(self, stamp: Stamp) -> bool:
        return stamp.part in self.tally.parts and stamp.sender in self.expected

    def withheld(self, newest: Roster, *, is_root: bool) -> Fallback | None:
        """The minimums are the `newest` roster's, even if the coordinator names the one before."""
        # Two rounds' sums over different members would differ by those members' curves.
        if self.number > 0 and (not self.is_complete or self._sender_withheld):
            return Fallback.DROPOUT
        if is_root and newest.has_too_few(self._enrolled_members()):
            return Fallback.TOO_FEW_BIDDERS
        return None

    def _enrolled_members(self) -> dict[Side, int]:
        """A leaf may list devices that the root does not know yet, but they do not fill a cohort."""
        is_enrolled = self.roster.members.__contains__
        return {side: sum(map(is_enrolled, names)) for side, names in self.tally.members.items()}

    def _unseal(self, index: int | None, sealed: bytes, stamp: Stamp) -> bytes:
        # Else a coordinator could ask one device about a price at which all the others bid nothing.
        if index != self.opening.index:
            raise Rejected(Reason.REPLAYED, "it answers another question than this round's")
        try:
            return self._key.unseal(sealed, stamp.sealing_context())
        except ValueError as error:
            raise Rejected(Reason.FORGED, str(error)) from None


class BidCollection(Collection):
    KIND = Kind.BID

    @staticmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> set[str]:
        return {name for name, member in roster.members.items() if member.aggregator == aggregator}

    @staticmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None:
        member = roster.members.get(sender)
        return member.key if member and member.aggregator == aggregator else None

    @property
    def closes(self) -> int:
        return self.opening.gate

    def add(self, envelope: Envelope) -> list[Effect]:
        stamp, bid = envelope.stamp, Bid.read(envelope.body)
        data, side = self._unseal(bid.index, bid.sealed, stamp), self.roster.members[stamp.sender].side
        try:
            ciphertexts = self.manifest.paillier.decode(data, self.manifest.blocks_per_part[side])
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None
        self.tally.add(stamp.sender, stamp.part, Contribution({side: [stamp.sender]}, {side: ciphertexts}))
        return []


class PartialCollection(Collection):
    KIND = Kind.PARTIAL

    @staticmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> set[str]:
        return set(manifest.leaves)

    @staticmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None:
        return manifest.signing_key(sender) if sender in manifest.leaves else None

    @property
    def closes(self) -> int:
        """Leaves close at the gate, so their root waits a little longer."""
        is_iterative = self.manifest.rules.method is Method.ITERATIVE
        return self.opening.gate + (self.opening.deadline - self.opening.gate) // (6 if is_iterative else 2)

    def settle(self) -> list[Effect]:
        if self.number > 0:
            return []
        own, missing = self.roster.version, sorted(self.expected - self.tally.senders)
        others = {leaf: used for leaf, used in self.rosters_used.items() if used != own}
        return [
            *(
                Alarm(AlarmCode.NO_SUM, f"the sum goes without {leaf}, which sent none in time")
                for leaf in missing
            ),
            *(
                Alarm(AlarmCode.ROSTER_MISMATCH, f"{leaf} uses roster {used} and the root {own}")
                for leaf, used in others.items()
            ),
        ]

    def add(self, envelope: Envelope) -> list[Effect]:
        stamp, body = envelope.stamp, Sum.read(envelope.body)
        contribution = read_product(body, self._unseal(body.index, body.ciphertexts, stamp), self.manifest)
        for side, names in body.members.items():
            for name in names:
                # Rosters reach the servers one by one, so a leaf may know a device that the root does not.
                member = self.roster.members.get(name)
                place = (member.side, member.aggregator) if member else None
                if place != (side, stamp.sender) and (member or body.roster == self.roster.version):
                    raise Rejected(Reason.MALFORMED, f"{name} is not one of the devices of {stamp.sender}")
        if body.withheld and self.number == 0:
            raise Rejected(Reason.MALFORMED, "a leaf withholds nothing in the first round")
        if self.manifest.rules.proofs:
            read_pledges(body, stamp, self.manifest, self.roster)
            if any(self.roster.members[name].aggregator != stamp.sender for name in body.invalid):
                raise Rejected(Reason.MALFORMED, f"{stamp.sender} names another leaf's device as invalid")
        self.tally.add(stamp.sender, stamp.part, contribution)
        self.rosters_used[stamp.sender] = body.roster
        self._sender_withheld |= body.withheld is not None
        self.refusals.update(body.refusals)
        if self.manifest.rules.proofs:
            self.pledges.update(zip(body.demand + body.supply, body.pledges, strict=True))
            self.invalid += body.invalid
        return []
