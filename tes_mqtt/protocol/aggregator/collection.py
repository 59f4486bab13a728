"""One round at an aggregator: it multiplies bids, or at the root of a tree partials, and signs the sum."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import ClassVar, NamedTuple

from tes_mqtt.crypto.paillier import PublicKey
from tes_mqtt.crypto.proofs.bids import BidToCheck, begin_bid_checks
from tes_mqtt.crypto.proofs.verifier import Unopened, end_checks
from tes_mqtt.crypto.sealing import seal
from tes_mqtt.crypto.signatures import VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.market.zones import FEEDER, Pool
from tes_mqtt.protocol.aggregator.suspects import Suspects
from tes_mqtt.protocol.documents.keyring import AggregatorSecrets
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Method
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect
from tes_mqtt.protocol.proofs import pledged_zone, read_pledge, read_pledges, split_proven_bid
from tes_mqtt.protocol.records import SumReleased
from tes_mqtt.protocol.wire.bodies import MIXED_ROSTERS, Bid, Fallback, Open, Sum
from tes_mqtt.protocol.wire.envelope import Envelope, sign
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import ZONES_VERSION, Kind, Stamp


class _OtherBasis(Rejected):
    """The coordinator may be at fault, so the sender is not named as invalid."""


class Product(NamedTuple):
    """The ciphertexts of one part of one bid, or of many bids of a pool multiplied together."""

    pool: Pool
    names: list[str]
    ciphertexts: list[int]


def read_products(body: Sum, data: bytes, manifest: Manifest) -> list[Product]:
    """Splits a sum's ciphertexts by pool. `data` holds them, unsealed if they were sealed."""
    names, pools = body.names, body.pools
    if len(set(names)) != len(names) or len(names) > manifest.rules.max_devices:
        raise Rejected(Reason.MALFORMED, "the members repeat or are too many")
    counts = [manifest.codec[pool.side].blocks if pools[pool] and not body.withheld else 0 for pool in pools]
    try:
        if body.zones:
            manifest.check_allows_zones()
        values = iter(manifest.paillier.decode(data, sum(counts)))
    except ValueError as error:
        raise Rejected(Reason.MALFORMED, str(error)) from None
    return [Product(pool, pools[pool], [*islice(values, n)]) for pool, n in zip(pools, counts, strict=True)]


class Tally:
    def __init__(self, public: PublicKey, parts: range) -> None:
        self.parts = parts
        self.senders: set[str] = set()  # Those whose every part is in the product.
        self.members: defaultdict[Pool, list[str]] = defaultdict(list)
        self._public = public
        self._products: dict[tuple[int, Pool], list[int]] = {}
        self._incomplete: dict[str, dict[int, list[Product]]] = {}

    def add(self, sender: str, part: int, products: list[Product]) -> None:
        whole = self._gather(sender, part, products)
        if not whole:
            return
        for number, each in whole.items():
            for pool, _, values in each:
                self._multiply((number, pool), values)
        self.senders.add(sender)
        for pool, names, _ in products:
            self.members[pool] += names

    def products(self, part: int, pools: Iterable[Pool]) -> list[int]:
        """Lists these pools' ciphertexts one after another, which `read_products` undoes."""
        return [value for pool in pools for value in self._products[part, pool]]

    def _gather(self, sender: str, part: int, products: list[Product]) -> dict[int, list[Product]]:
        """Holds a sender's parts until all have come, since sums over different members would expose one."""
        held = self._incomplete.setdefault(sender, {})
        if held and [each[:2] for each in next(iter(held.values()))] != [each[:2] for each in products]:
            raise Rejected(Reason.MALFORMED, "its members differ from those of its other parts")
        held[part] = products
        return self._incomplete.pop(sender) if len(held) == len(self.parts) else {}

    def _multiply(self, key: tuple[int, Pool], values: list[int]) -> None:
        if values:
            product = self._products.get(key)
            self._products[key] = list(map(self._public.add, product, values)) if product else values


@dataclass(repr=False)
class Collection(ABC):
    """Gathers one round's messages. Its four forms take bids or partials, with proofs or without."""

    KIND: ClassVar[Kind]

    number: int
    open_message: Open
    expected: set[str]
    manifest: Manifest
    roster: Roster
    keys: AggregatorSecrets
    suspects: Suspects
    refusals: Counter[Reason] = field(default_factory=Counter)  # Those that the senders report.

    def __post_init__(self) -> None:
        self.tally = Tally(self.manifest.paillier, self.manifest.rules.parts(self.number))

    @staticmethod
    @abstractmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> list[str]: ...

    @staticmethod
    @abstractmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None: ...

    @property
    @abstractmethod
    def closes(self) -> int:
        """The market time at which the round stops taking messages."""

    @abstractmethod
    def add(self, envelope: Envelope) -> list[Effect]:
        """Unseals a verified message and multiplies it in, or raises `Rejected` and changes nothing."""

    def settle(self) -> list[Effect]:
        """As the round closes: finishes the checks that `add` put off, and says what was amiss."""
        return []

    @property
    def is_complete(self) -> bool:
        return len(self.tally.senders) == len(self.expected)

    def awaits(self, stamp: Stamp) -> bool:
        return stamp.part in self.tally.parts and stamp.sender in self.expected

    def is_for_another_zone(self, envelope: Envelope) -> bool:
        """Whether its sender has yet to learn of a move. Such a bid is no fault, and uses up no turn."""
        return False

    def withheld(self, newest: Roster, *, is_root: bool) -> Fallback | None:
        """Says why the sum must be withheld, if it must. The minimums are always the `newest` roster's."""
        # Two rounds' sums over different members would differ by those members' curves.
        if self.number > 0 and not self.is_complete:
            return Fallback.DROPOUT
        if is_root and newest.has_too_few(self._enrolled_members(newest)):
            return Fallback.TOO_FEW_BIDDERS
        return None

    def leave_out_small_pools(self, newest: Roster) -> None:
        """At the root: drops each pool that is below the minimum, so that the other zones can clear."""
        for pool in newest.too_small(self._enrolled_members(newest)):
            del self.tally.members[pool]

    def write_sums(self, stamp: Stamp, summary: SumReleased) -> Iterator[bytes]:
        """Signs a message for each part of the round."""
        tally, manifest, body = self.tally, self.manifest, self._sum_without_products(summary)
        pools = [pool for pool, names in body.pools.items() if names and not summary.withheld]
        for part in tally.parts:
            stamp = stamp._replace(part=part).with_zones(bool(body.zones))
            data = manifest.paillier.encode(tally.products(part, pools))
            if stamp.kind is Kind.PARTIAL:  # It may hold too few bids for the coordinator to see.
                data = seal(manifest.body.aggregators[stamp.recipient].sealing, data, stamp.sealing_context())
            refusals = summary.refusals if part == tally.parts[0] else {}
            filled = body.model_copy(update={"ciphertexts": data, "refusals": refusals})
            yield sign(self.keys.signing, stamp, filled)

    def _sum_without_products(self, summary: SumReleased) -> Sum:
        # Two leaves can name one device that the root does not know. Refusing the second would reward a liar.
        pools, listed = {}, set[str]()
        for pool, names in sorted(self.tally.members.items()):
            pools[pool] = sorted(set(names) - listed)
            listed.update(names)
        return Sum(
            index=self.open_message.index,
            roster=self._roster_version(),
            demand=pools.get(Pool(Side.DEMAND), []),
            supply=pools.get(Pool(Side.SUPPLY), []),
            ciphertexts=b"",
            withheld=summary.withheld,
            refusals={},
            zones={pool.zone: names for pool, names in pools.items() if pool.zone and names},
            basis=self.open_message.basis,
        )

    def _roster_version(self) -> int:
        """Names the roster under which the members were taken."""
        return self.roster.version

    def _enrolled_members(self, newest: Roster) -> dict[Pool, int]:
        """Counts each pool's members, but only those whom the root's roster puts there and the newest keeps.

        So no leaf can fill a pool up with strangers. A pool that holds only such devices counts as one,
        since it must not pass for empty.
        """
        counts = {}
        for pool, names in self.tally.members.items():
            own = list(self._from_own_leaves(pool))
            if newest is not self.roster:  # A move takes effect only once the coordinator names its roster.
                own = [
                    name for name in own if name in newest.members and newest.members[name].side is pool.side
                ]
            counts[pool] = max(self.roster.members.count_pools(own)[pool], 1) if names else 0
        return counts

    def _from_own_leaves(self, pool: Pool) -> Iterable[str]:
        """Lists a pool's members, less any whose bid came by another way than the roster gives it."""
        return self.tally.members[pool]

    def _unseal(self, body: Bid | Sum, sealed: bytes, stamp: Stamp) -> bytes:
        # Without this check, a coordinator could ask one device about a price at which the rest bid nothing.
        if body.index != self.open_message.index:
            raise Rejected(Reason.REPLAYED, "it answers another question than this round's")
        if body.basis != self.open_message.basis:  # Or it could give the rest a base price that does so.
            raise _OtherBasis(Reason.REPLAYED, "its sender was told another base price or outlook")
        try:
            return self.keys.sealing.unseal(sealed, stamp.sealing_context())
        except ValueError as error:
            raise Rejected(Reason.FORGED, str(error)) from None


class BidCollection(Collection):
    KIND = Kind.BID

    @staticmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> list[str]:
        return roster.members.by_aggregator.get(aggregator, [])

    @staticmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None:
        member = roster.members.get(sender)
        return member.key if member and member.aggregator == aggregator else None

    @property
    def closes(self) -> int:
        return self.open_message.gate

    def add(self, envelope: Envelope) -> list[Effect]:
        stamp, bid = envelope.stamp, Bid.read(envelope.body)
        data, side = self._unseal(bid, bid.sealed, stamp), self.roster.members[stamp.sender].side
        try:
            ciphertexts = self.manifest.paillier.decode(data, self.manifest.codec[side].blocks)
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None
        self._count(stamp.sender, stamp.part, ciphertexts)
        return []

    def _count(self, name: str, part: int, ciphertexts: list[int]) -> None:
        """Multiplies a bid into the product that the roster gives its device."""
        self.tally.add(name, part, [Product(self.roster.members[name].pool, [name], ciphertexts)])


@dataclass(repr=False)
class PartialCollection(Collection):
    KIND = Kind.PARTIAL

    _rosters_used: dict[str, int] = field(default_factory=dict)  # By leaf.
    _misplaced: dict[str, list[str]] = field(default_factory=dict)  # By leaf: other leaves' devices.
    _heard: set[str] = field(default_factory=set)
    _leaf_withheld: bool = False
    _has_refiled: bool = False  # The sum then follows no one roster.

    @staticmethod
    def senders(aggregator: str, manifest: Manifest, roster: Roster) -> list[str]:
        return manifest.leaves

    @staticmethod
    def key_of(sender: str, aggregator: str, manifest: Manifest, roster: Roster) -> VerifyKey | None:
        return manifest.signing_key(sender) if sender in manifest.leaves else None

    @property
    def closes(self) -> int:
        """The root closes a little after the gate, which is when its leaves close."""
        gate, deadline = self.open_message.gate, self.open_message.deadline
        return gate + (deadline - gate) // (6 if self.manifest.rules.method is Method.ITERATIVE else 2)

    def settle(self) -> list[Effect]:
        if self.number > 0:
            return []
        own, missing = self.roster.version, sorted(self.expected - self.tally.senders)
        causes = ("which sent none in time", "whose partial was refused or incomplete")
        others = {leaf: used for leaf, used in self._rosters_used.items() if used != own}
        return [
            *(
                Alarm(AlarmCode.NO_SUM, f"the sum goes without {leaf}, {causes[leaf in self._heard]}")
                for leaf in missing
            ),
            *(
                Alarm(AlarmCode.ROSTER_MISMATCH, f"{leaf} uses roster {used} and the root {own}")
                for leaf, used in others.items()
            ),
        ]

    def add(self, envelope: Envelope) -> list[Effect]:
        self._heard.add(envelope.stamp.sender)
        stamp, body = envelope.stamp, Sum.read(envelope.body)
        products = read_products(body, self._unseal(body, body.ciphertexts, stamp), self.manifest)
        is_same_roster, misplaced = body.roster == self.roster.version, []
        for pool, names, _ in products:
            for name in names:
                # Rosters reach the servers one by one, so a leaf may hear of a newcomer or a move first.
                member = self.roster.members.get(name)
                place = (member.side, member.aggregator) if member else None
                if place != (pool.side, stamp.sender):
                    if is_same_roster:
                        raise Rejected(
                            Reason.MALFORMED, f"{name} is not one of the devices of {stamp.sender}"
                        )
                    misplaced.append(name)
                if member and is_same_roster and member.zone != pool.zone:
                    raise Rejected(Reason.MALFORMED, f"{stamp.sender} puts {name} in another zone")
        if body.withheld and self.number == 0:
            raise Rejected(Reason.MALFORMED, "a leaf withholds nothing in the first round")
        filed = products if is_same_roster else list(self._by_own_zones(products))
        self._count(stamp, body, filed)
        self._has_refiled |= filed != products
        self._misplaced[stamp.sender] = misplaced
        return []

    def withheld(self, newest: Roster, *, is_root: bool) -> Fallback | None:
        return Fallback.DROPOUT if self._leaf_withheld else super().withheld(newest, is_root=is_root)

    def _from_own_leaves(self, pool: Pool) -> Iterable[str]:
        misplaced = Counter(name for names in self._misplaced.values() for name in names)
        return Counter(self.tally.members[pool]) - misplaced if misplaced else self.tally.members[pool]

    def _by_own_zones(self, products: list[Product]) -> Iterator[Product]:
        """Files the products of a leaf with another roster where the root's roster puts their members.

        A product cannot be split. So one with members of several zones stays in the zone that the leaf
        named, or is left out if the root knows no such zone.
        """
        for product in products:
            known = self.roster.members.count_pools(product.names)
            if len(known) == 1:
                yield product._replace(pool=next(iter(known)))
            elif product.pool.zone == FEEDER or product.pool.zone in self.roster.zones:
                yield product

    def _count(self, stamp: Stamp, body: Sum, products: list[Product]) -> None:
        self.tally.add(stamp.sender, stamp.part, products)
        self._rosters_used[stamp.sender] = body.roster
        self._leaf_withheld |= body.withheld is not None
        self.refusals.update(body.refusals)

    def _roster_version(self) -> int:
        first, *others = {*self._rosters_used.values()} or {self.roster.version}
        return MIXED_ROSTERS if others or self._has_refiled else first


@dataclass(repr=False)
class _ProvenCollection(Collection):
    """Adds to the sum each member's pledge, and the names of those whose bid failed."""

    _pledges: dict[str, bytes] = field(default_factory=dict)
    _invalid: list[str] = field(default_factory=list)

    def _sum_without_products(self, summary: SumReleased) -> Sum:
        body = super()._sum_without_products(summary)
        pledges = [] if body.withheld else [self._pledges[name] for name in body.names]
        return body.model_copy(update={"pledges": pledges, "invalid": sorted(self._invalid)})


@dataclass(repr=False)
class ProvenPartialCollection(_ProvenCollection, PartialCollection):
    def _count(self, stamp: Stamp, body: Sum, products: list[Product]) -> None:
        read_pledges(body, stamp, self.manifest, self.roster)
        if any(self.roster.members[name].aggregator != stamp.sender for name in body.invalid):
            raise Rejected(Reason.MALFORMED, f"{stamp.sender} names another leaf's device as invalid")
        super()._count(stamp, body, products)
        self._pledges.update(zip(body.names, body.pledges, strict=True))
        self._invalid += body.invalid


# A batch has a fixed cost. But its bids wait in memory, and the last one is checked after the gate.
_BATCH_BIDS, _BATCH_POINTS = 1024, 110_000
# The last equation costs a batch as much again for every 100 or so zones, so batches share that cost.
_MOST_BATCHES_OPENED_TOGETHER = 8
# A bad proof takes as long to find as hundreds of good ones take to check.
_SUSPECTS_CHECKED = 8  # In one cycle.

_Queue = dict[str, tuple[bytes, BidToCheck]]  # By device, each bid with its pledge.


class _Begun(NamedTuple):
    """What a bid keeps in memory until its check ends."""

    pledge: bytes
    ciphertexts: Sequence[int]
    rest: Unopened | None


@dataclass(repr=False)
class ProvenBidCollection(_ProvenCollection, BidCollection):
    """Checks proofs in batches. Suspects come last and take turns, so that no number of them delays a sum."""

    _unchecked: _Queue = field(default_factory=dict)
    _suspected: _Queue = field(default_factory=dict)
    _begun: dict[str, _Begun] = field(default_factory=dict)

    def is_for_another_zone(self, envelope: Envelope) -> bool:
        own = self.roster.members[envelope.stamp.sender].zone
        if not own and envelope.stamp.version < ZONES_VERSION:
            return False  # This spares a market without zones the second reading.
        try:
            return pledged_zone(Bid.read(envelope.body).pledge or b"", self.manifest) != own
        except Rejected:
            return False

    def add(self, envelope: Envelope) -> list[Effect]:
        """Queues a bid for its proof's check. One that fails uses up the turn, so no one gets many tries."""
        stamp, manifest, roster = envelope.stamp, self.manifest, self.roster
        self.tally.senders.add(stamp.sender)
        queue = self._suspected if stamp.sender in self.suspects else self._unchecked
        try:
            bid = Bid.read(envelope.body)
            pledge = bid.pledge or b""
            commitment = read_pledge(pledge, stamp.sender, stamp, manifest, roster, verify=True)
            data = self._unseal(bid, bid.sealed, stamp)
            queue[stamp.sender] = (pledge, split_proven_bid(data, commitment, stamp, manifest, roster))
        except _OtherBasis:
            self.tally.senders.remove(stamp.sender)
            raise
        except Rejected as rejected:
            return [self._leave_out(stamp.sender, rejected.detail)]
        if len(self._suspected) > _SUSPECTS_CHECKED:
            latest = max(self._suspected, key=lambda name: (self.suspects.last_checked[name], name))
            del self._suspected[latest]
            return [self._leave_out(latest, "it has failed before, and must wait its turn for a check")]
        batch = min(_BATCH_BIDS, _BATCH_POINTS // manifest.rules.points)
        if len(self._unchecked) >= batch:
            self._begin_checks(self._unchecked)
        batches = min(len(roster.zones) or 1, _MOST_BATCHES_OPENED_TOGETHER)
        return self._end_checks() if len(self._begun) >= batches * batch else []

    def settle(self) -> list[Effect]:
        effects: list[Effect] = []
        for queue in (self._unchecked, self._suspected):
            self._begin_checks(queue)
            effects += self._end_checks()
        return effects

    def _begin_checks(self, queue: _Queue) -> None:
        rests = begin_bid_checks([bid for _, bid in queue.values()])
        for (name, (pledge, bid)), rest in zip(queue.items(), rests, strict=True):
            self._begun[name] = _Begun(pledge, bid.ciphertexts, rest)
        queue.clear()

    def _end_checks(self) -> list[Effect]:
        effects: list[Effect] = []
        begun, self._begun = self._begun, {}
        verdicts = end_checks([each.rest for each in begun.values()])
        for (name, (pledge, ciphertexts, _)), holds in zip(begun.items(), verdicts, strict=True):
            self.suspects.note(name, self.open_message.start, holds=holds)
            if holds:
                self._count(name, 0, list(ciphertexts))
                self._pledges[name] = pledge
            else:
                effects.append(self._leave_out(name, "its proof does not show a curve within its limit"))
        return effects

    def _leave_out(self, name: str, why: str) -> Alarm:
        self._invalid.append(name)
        return Alarm(AlarmCode.INVALID_BID, f"the bid of {name} is left out: {why}")


def collection_for(aggregator: str, manifest: Manifest) -> type[Collection]:
    if aggregator in manifest.bid_takers:
        return ProvenBidCollection if manifest.rules.proofs else BidCollection
    return ProvenPartialCollection if manifest.rules.proofs else PartialCollection
