"""The paper's third party: it multiplies bids that it cannot read, and releases one sum a round.

With leaves, each leaf does that for its own devices and seals the product to the root, and only the
root releases a sum.
"""

import secrets
from collections import Counter
from collections.abc import Sequence

from tes_mqtt.crypto.sealing import SealingKey, seal
from tes_mqtt.crypto.signatures import SigningKey, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.amnesia import Amnesia
from tes_mqtt.protocol.batch import ParallelMap, Screened, check_together
from tes_mqtt.protocol.bodies import Fallback, Open, Resend, Sum, capped
from tes_mqtt.protocol.collection import Collection
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect, Message, Now, Publish, PublishEach, Save
from tes_mqtt.protocol.envelope import fingerprint, forged, sign
from tes_mqtt.protocol.follower import Follower
from tes_mqtt.protocol.keyring import Keyring
from tes_mqtt.protocol.manifest import Manifest
from tes_mqtt.protocol.records import AggregatorState, Release, SumReleased
from tes_mqtt.protocol.refusals import Reason, Rejected
from tes_mqtt.protocol.roster import Roster, RosterInForce
from tes_mqtt.protocol.screening import screen
from tes_mqtt.protocol.stamp import COORDINATOR, Kind, Stamp, topic
from tes_mqtt.protocol.timekeeping import retry_after

_MAX_ASKS = 3  # In one round, not counting those after a reconnection.


class Aggregator(Follower):
    _KINDS = frozenset({Kind.MANIFEST, Kind.OPEN, Kind.BID, Kind.PARTIAL})

    def __init__(
        self,
        name: str,
        keyring: Keyring,
        manifest: Manifest,
        roster: Roster,
        state: AggregatorState | None = None,
        lost_ledger: bool = False,
        parallel_map: ParallelMap | None = None,
    ) -> None:
        super().__init__(name, manifest, state.position if state else None)
        self.keyring = keyring
        self.rosters = RosterInForce(roster)
        self._amnesia = Amnesia(manifest.rules.cycle_ms) if lost_ledger and state is None else None
        self._parallel_map = parallel_map
        self._is_root = name == manifest.body.root
        self._takes = Kind.BID if name in manifest.bid_takers else Kind.PARTIAL
        self._sends = (Kind.SUM, COORDINATOR) if self._is_root else (Kind.PARTIAL, manifest.body.root)
        self._cohort = state.cohort if state and self.position else []
        self._releases = {each.round: each for each in state.releases} if state and self.position else {}
        self._collection: Collection | None = None
        self._accepted: dict[tuple[str, int], bytes] = {}  # This cycle's fingerprints.
        self._early: dict[tuple[str, int], tuple[Stamp, Message]] = {}
        self._checked: dict[Message, Screened] = {}  # For `_collection` alone.
        self._refusals: Counter[Reason] = Counter()
        self._asks = 0
        self._quiet_since = 0  # Monotonic.
        self._patience = 0

    def subscriptions(self) -> list[str]:
        return [*super().subscriptions(), topic(self.manifest.market, self._takes, recipient=self.name)]

    def connected(self, now: Now) -> list[Effect]:
        if self._amnesia:
            self._amnesia.note_start(now)
        return self.tick(now) + self._ask(now)

    def next_deadline(self) -> int | None:
        if self._collection is None:
            return None
        closes = self._closes(self._collection)
        will_ask = self._asks < _MAX_ASKS and self._takes is Kind.BID
        return min(closes, self._quiet_since + self._patience) if will_ask else closes

    def tick(self, now: Now) -> list[Effect]:
        deadline = self.next_deadline()
        if self._collection is None or deadline is None or now.monotonic < deadline:
            return []
        if now.monotonic >= self._closes(self._collection):
            return self._release(self._collection)
        self._asks += 1
        return self._ask(now)

    def expect(self, messages: Sequence[Message]) -> None:
        self._checked, collection = {}, self._collection
        if collection is None or self._takes is not Kind.BID:
            return
        bids: dict[Message, Screened] = {}
        for message in messages:
            try:
                screened = self._screen(message)
            except Rejected:
                continue
            stamp = screened.envelope.stamp
            is_first = (stamp.sender, stamp.part) not in self._accepted
            if is_first and collection.awaits(stamp) and self._is_of_this_cycle(stamp):
                bids[message] = screened
        self._checked = check_together(bids, collection, self._parallel_map)

    def _refuse(self, message: Message, rejected: Rejected) -> list[Effect]:
        effects = super()._refuse(message, rejected)
        if effects:
            self._refusals[rejected.reason] += 1
        return effects

    def _cycle_began(self) -> list[Effect]:
        self._collection, self._cohort, self._releases, self._accepted = None, [], {}, {}
        self._checked = {}
        return [Save((document,)) for document in self.rosters.advance()]

    def _opened(self, round_number: int, opening: Open, retained: bool, now: Now) -> list[Effect]:
        assert self.position
        if round_number in self._releases:
            return self._publish(self._releases[round_number])  # The coordinator is still waiting.
        if (
            self._collection
            or round_number != len(self._releases)
            or (self._amnesia and self._amnesia.may_have_summed(self.position.cycle, now))
        ):
            return self.tick(now)
        keys = self._keys()
        if keys is None:
            detail = f"manifest {self.manifest.version} names keys that this aggregator does not hold"
            return [Alarm(AlarmCode.MISSING_KEY, detail)]
        expected = set(self._cohort) if round_number else self._senders()
        collection = Collection(round_number, opening, expected, self.manifest, self.rosters.current, keys[1])
        if now.monotonic >= self._closes(collection):
            return []  # It was not listening, which is not the same as nobody bidding.
        self._collection, self._asks, self._quiet_since = collection, 0, now.monotonic
        self._patience = retry_after((self._closes(collection) - now.monotonic) // 5, keys[0].public)
        effects = self._take_early(now)
        if self._collection and collection.is_complete:
            return effects + self._release(collection)
        # A stored `open` means that this aggregator joined late, and bids may have gone unheard.
        return effects + (self._ask(now) if retained else [])

    def _accept_other(self, kind: Kind, message: Message, now: Now) -> list[Effect]:
        if kind is not self._takes:
            raise Rejected(Reason.MALFORMED, "not a topic that this aggregator reads")
        ahead = self._checked.pop(message, None)
        envelope, key, checked, ciphertexts = ahead or self._screen(message)
        stamp, collection = envelope.stamp, self._collection
        if self._is_copy(stamp, message):
            return []
        is_late = self._is_late(stamp)
        if not (is_late and key.is_slow) and not (envelope.is_signed_by(key) if checked is None else checked):
            raise forged(stamp)
        if is_late:
            raise Rejected(Reason.LATE, f"the gate closed without {stamp.sender}")
        if ahead is None and self._is_early(stamp):
            return self._hold(stamp, message)
        if not self._is_of_this_cycle(stamp):
            raise Rejected(Reason.REPLAYED, "it does not carry this cycle's nonce")
        if (stamp.sender, stamp.part) in self._accepted:
            raise Rejected(Reason.DUPLICATE, f"{stamp.sender} has already sent another {kind}")
        assert collection  # Or it would be late.
        if kind is Kind.BID:
            collection.add_bid(stamp, ciphertexts or collection.open_bids([envelope])[0])
        else:
            self._refusals.update(collection.add_partial(envelope).refusals)
        self._accepted[stamp.sender, stamp.part] = fingerprint(message.payload)
        self._history.add(stamp.sender, stamp.cycle)
        self._quiet_since = now.monotonic
        return self._release(collection) if collection.is_complete else []

    def _screen(self, message: Message) -> Screened:
        envelope = screen(message, self._takes, self.manifest, self.name, self._has_counted)
        stamp, at = envelope.stamp, self.position
        key = self._key_of(stamp)
        if at and stamp.manifest == at.manifest and stamp.cycle < at.cycle:
            raise self._history.stale(stamp.sender, stamp)
        if stamp.part >= self.manifest.rules.parts_per_cycle:
            raise Rejected(Reason.MALFORMED, "this market has no such part")
        return Screened(envelope, key)

    def _key_of(self, stamp: Stamp) -> VerifyKey:
        if self._takes is Kind.BID:
            member = self.rosters.current.members.get(stamp.sender)
            if member and member.aggregator == self.name:
                return member.key
        elif stamp.sender in self.manifest.leaves:
            upcoming = self._upcoming
            manifest = upcoming if upcoming and upcoming.version == stamp.manifest else self.manifest
            return manifest.body.aggregators[stamp.sender].signing.key
        raise Rejected(Reason.UNKNOWN_SENDER, f"{stamp.sender} is not enrolled with {self.name}")

    def _is_copy(self, stamp: Stamp, message: Message) -> bool:
        known = self._accepted.get((stamp.sender, stamp.part))
        return known is not None and known == fingerprint(message.payload)

    def _has_counted(self, stamp: Stamp) -> bool:
        if self.position and stamp.cycle == self.position.cycle:
            return (stamp.sender, stamp.part) in self._accepted
        return self._history.may_have_seen(stamp.sender, stamp.cycle)

    def _is_late(self, stamp: Stamp) -> bool:
        if self._collection and self._collection.awaits(stamp):
            return False
        is_first = (stamp.sender, stamp.part) not in self._accepted
        return is_first and self._is_of_this_cycle(stamp) and not self._is_early(stamp)

    def _is_early(self, stamp: Stamp) -> bool:
        """MQTT keeps no order between topics, so an answer can overtake the `open` that it answers."""
        at = self.position
        if at is None or (stamp.manifest, stamp.cycle) > (at.manifest, at.cycle):
            return True
        rounds_begun = len(self._releases) + (self._collection is not None)
        return self.manifest.rules.round_of(stamp.part) >= rounds_begun

    def _hold(self, stamp: Stamp, message: Message) -> list[Effect]:
        held = self._early.get((stamp.sender, stamp.part))
        if held and held[1].payload == message.payload:
            return []
        if held and (held[0].manifest, held[0].cycle) >= (stamp.manifest, stamp.cycle):
            raise Rejected(Reason.DUPLICATE if held[0] == stamp else Reason.REORDERED, "another is waiting")
        self._early[stamp.sender, stamp.part] = (stamp, message)
        return []

    def _take_early(self, now: Now) -> list[Effect]:
        early, self._early = self._early, {}
        effects: list[Effect] = []
        for stamp, message in early.values():
            if self._is_early(stamp):
                effects += self._refuse(message, Rejected(Reason.REORDERED, "it came before its `open`"))
            else:
                effects += self._judge(message, now)
        return effects

    def _ask(self, now: Now) -> list[Effect]:
        collection, keys = self._collection, self._keys()
        if collection is None or keys is None or self._takes is not Kind.BID:
            return []
        self._quiet_since = now.monotonic
        body = Resend(token=secrets.token_bytes(8))
        stamps = [self._stamp(Kind.RESEND, name, collection.number) for name in collection.missing()]
        # Asking 100,000 devices takes a while, and those heard in the meantime are skipped.
        waiting = (stamp for stamp in stamps if stamp.recipient not in collection.tally.senders)
        return [PublishEach(Publish(stamp.topic, sign(keys[0], stamp, body)) for stamp in waiting)]

    def _release(self, collection: Collection) -> list[Effect]:
        keys, tally = self._keys(), collection.tally
        self._collection = self._amnesia = None
        self._checked = {}
        if keys is None or self.position is None:
            return []
        withheld, refusals = collection.withheld(is_root=self._is_root), capped(self._refusals)
        messages = [
            self._write_sum(keys[0], collection, part, withheld, refusals if part == tally.parts[0] else {})
            for part in tally.parts
        ]
        release = self._releases[collection.number] = Release(round=collection.number, messages=messages)
        self._refusals.clear()
        if collection.number == 0 and self.manifest.rules.rounds > 1:
            self._cohort = sorted(tally.senders)
        state = AggregatorState(
            position=self.position, cohort=self._cohort, releases=[*self._releases.values()]
        )
        summary = SumReleased(
            cycle=self.position.cycle,
            start=collection.opening.start,
            round=collection.number,
            bids=sum(map(len, tally.members.values())),
            withheld=withheld,
            refusals=refusals,
        )
        return [Save((state, summary)), *self._publish(release)]

    def _write_sum(
        self,
        key: SigningKey,
        collection: Collection,
        part: int,
        withheld: Fallback | None,
        refusals: dict[Reason, int],
    ) -> bytes:
        stamp, tally = self._stamp(*self._sends, part), collection.tally
        products = [] if withheld else [value for side in Side for value in tally.product(part, side)]
        data = self.manifest.paillier.encode(products)
        if not self._is_root:
            data = seal(
                self.manifest.body.aggregators[stamp.recipient].sealing, data, stamp.sealing_context()
            )
        body = Sum(
            index=collection.opening.index,
            roster=self.rosters.current.version,
            demand=sorted(tally.members[Side.DEMAND]),
            supply=sorted(tally.members[Side.SUPPLY]),
            ciphertexts=data,
            withheld=withheld,
            refusals=refusals,
        )
        return sign(key, stamp, body)

    def _publish(self, release: Release) -> list[Effect]:
        parts = zip(self.manifest.rules.parts(release.round), release.messages, strict=True)
        return [Publish(self._stamp(*self._sends, part).topic, message) for part, message in parts]

    def _closes(self, collection: Collection) -> int:
        at = collection.opening.gate if self._takes is Kind.BID else collection.root_closes_at()
        return self._time.to_monotonic(at)

    def _senders(self) -> set[str]:
        if self._takes is Kind.PARTIAL:
            return set(self.manifest.leaves)
        return {
            name for name, member in self.rosters.current.members.items() if member.aggregator == self.name
        }

    def _keys(self) -> tuple[SigningKey, SealingKey] | None:
        public = self.manifest.body.aggregators.get(self.name)
        return self.keyring.as_aggregator(public) if public else None
