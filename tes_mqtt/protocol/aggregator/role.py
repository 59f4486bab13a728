"""The paper's third party: it multiplies bids that it cannot read, and releases one sum a round.

With leaves, each leaf does that for its own devices and seals the product to the root, and only the
root releases a sum. A bid and a leaf's product take the same route, which is `Aggregator._take`.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from tes_mqtt.crypto.signatures import SigningKey, VerifyKey
from tes_mqtt.protocol.aggregator.collection import Collection, collection_for
from tes_mqtt.protocol.aggregator.lookout import Lookout
from tes_mqtt.protocol.aggregator.referee import Referee
from tes_mqtt.protocol.aggregator.suspects import Suspects
from tes_mqtt.protocol.documents.keyring import Keyring
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Member, Roster, RosterInForce
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect, Message, Now, Publish, PublishEach, Save
from tes_mqtt.protocol.follower import Follower
from tes_mqtt.protocol.records import AggregatorState, Release, SumReleased
from tes_mqtt.protocol.relay import Assembly
from tes_mqtt.protocol.screening import screen
from tes_mqtt.protocol.timekeeping import EARLIEST_PLAUSIBLE_MS, retry_after
from tes_mqtt.protocol.wire.bodies import Claim, Open, Piece, Resend, capped
from tes_mqtt.protocol.wire.envelope import Envelope, fingerprint, forged, sign
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, EVERYONE, Kind, Stamp, kind_of_topic, topic


class LostLedger:
    """Tells which cycles an aggregator that lost its ledger, or the end of it, must sit out.

    Recorded bids could be replayed to it, and a second sum without one of them would expose that one.
    """

    def __init__(self, cycle_ms: int) -> None:
        self._cycle_ms = cycle_ms
        self._started: int | None = None  # Monotonic.
        self._first_cycle: int | None = None

    def note_start(self, now: Now) -> int:
        if self._started is None:
            self._started = now.monotonic
        return self._started

    def may_have_summed(self, cycle: int, now: Now) -> bool:
        if self._first_cycle is None:
            self._first_cycle = cycle  # Whatever the wall clock says, since it may be a little slow.
        # Dated by the wall clock as it is now, which may have been put right since.
        started = now.utc - (now.monotonic - self.note_start(now))
        return (
            started < EARLIEST_PLAUSIBLE_MS
            or cycle <= started // self._cycle_ms
            or cycle == self._first_cycle
        )


class WaitingRoom:
    """Holds the newest early message of each sender and part, so that it cannot grow without bound."""

    def __init__(self) -> None:
        self._held: dict[tuple[str, int], tuple[Stamp, Message]] = {}

    def hold(self, stamp: Stamp, message: Message) -> None:
        held = self._held.get((stamp.sender, stamp.part))
        if held is None or (held[0].manifest, held[0].cycle) < (stamp.manifest, stamp.cycle):
            self._held[stamp.sender, stamp.part] = (stamp, message)
        elif held[1].payload != message.payload:
            raise Rejected(Reason.DUPLICATE if held[0] == stamp else Reason.REORDERED, "another is waiting")

    def empty(self) -> list[tuple[Stamp, Message]]:
        held, self._held = self._held, {}
        return list(held.values())


_MAX_REMINDERS = 3  # In one round, not counting those after a reconnection.


class Reminders:
    """Asks devices for the bids that a round lacks, after a fifth of the round with no new bid."""

    def __init__(
        self,
        key: SigningKey,
        stamp: Stamp,
        devices: Sequence[str],
        zones: Mapping[str, str],
        closes: int,
        now: Now,
    ) -> None:
        """The requests go out in the order of `devices`. Each also tells its device its zone in `zones`."""
        self.zones = zones
        self._key = key
        self._stamp = stamp
        self._devices = devices
        self._left = _MAX_REMINDERS if devices else 0
        self._patience = retry_after((closes - now.monotonic) // 5, key.public)
        self._quiet_since = now.monotonic

    @property
    def due(self) -> int | None:
        return self._quiet_since + self._patience if self._left else None

    def postpone(self, now: Now) -> None:
        self._quiet_since = now.monotonic

    def send_if_due(self, heard: Container[str], now: Now) -> list[Effect]:
        if self.due is None or now.monotonic < self.due:
            return []
        self._left -= 1
        return self.send(heard, now)

    def send(self, heard: Container[str], now: Now) -> list[Effect]:
        self.postpone(now)
        token = secrets.token_bytes(8)
        # Asking 100,000 devices takes a while, and those heard in the meantime are skipped.
        return [PublishEach(self._request(name, token) for name in self._devices if name not in heard)]

    def _request(self, name: str, token: bytes) -> Publish:
        stamp = self._stamp._replace(recipient=name).with_zones(name in self.zones)
        return Publish(stamp.topic, sign(self._key, stamp, Resend(token=token, zone=self.zones.get(name))))


class Arrival(NamedTuple):
    """A message that has passed the cheap checks, and the key that should have signed it."""

    message: Message
    envelope: Envelope
    key: VerifyKey


class _Round(NamedTuple):
    collection: Collection
    reminders: Reminders


ParallelMap = Callable[[Callable[[Arrival], bool], Sequence[Arrival]], Iterable[bool]]


def _is_unchanged(earlier: Member, newest: Member | None) -> bool:
    return newest is not None and newest._replace(limits=earlier.limits, zone=earlier.zone) == earlier


class Aggregator(Follower):
    def __init__(
        self,
        name: str,
        keyring: Keyring,
        manifest: Manifest,
        roster: Roster,
        *,
        state: AggregatorState | None = None,
        lost_ledger: bool = False,
        parallel_map: ParallelMap = map,
        earlier_rosters: Iterable[Roster] = (),
    ) -> None:
        super().__init__(name, manifest, state.position if state else None)
        self.keyring = keyring
        self.rosters = RosterInForce(roster, earlier_rosters)
        self._assembly = Assembly(self.rosters)
        self._lost_ledger = LostLedger(manifest.rules.cycle_ms) if lost_ledger else None
        self._parallel_map = parallel_map
        self._collects = collection_for(name, manifest)
        root = manifest.body.root
        self._sends = (Kind.SUM, COORDINATOR) if name == root else (Kind.PARTIAL, root)
        self._early = WaitingRoom()
        self._lookout = Lookout(manifest.rules)
        self._refusals: Counter[Reason] = Counter()  # Since the last sum.
        self._suspects = Suspects(state if manifest.rules.proofs else None)
        # The rest is this cycle's.
        self._cohort = state.cohort if state and self.position else []
        self._releases = list(state.releases) if state and self.position else []
        self._round: _Round | None = None  # While it collects.
        self._accepted: dict[tuple[str, int], bytes] = {}  # Fingerprints, by sender and part.
        self._referee = self._referee_for(state) if state and self.position else None

    @property
    def _gives_verdicts(self) -> bool:
        return self.manifest.rules.proofs and self.name == self.manifest.body.root

    def subscriptions(self) -> list[str]:
        kinds = [self._collects.KIND, *([Kind.CLAIM] if self._gives_verdicts else []), Kind.RELAY]
        return super().subscriptions() + [
            topic(self.manifest.market, kind, recipient=self.name) for kind in kinds
        ]

    def connected(self, now: Now) -> list[Effect]:
        if self._lost_ledger:
            self._lost_ledger.note_start(now)
        return self.tick(now) + self._remind(now)

    def next_deadline(self) -> int | None:
        if self._round is None:
            return None
        closes = self._time.to_monotonic(self._round.collection.closes)
        return min(closes, self._round.reminders.due or closes)

    def tick(self, now: Now) -> list[Effect]:
        if self._round is None:
            return []
        collection = self._round.collection
        if now.monotonic >= self._time.to_monotonic(collection.closes):
            return self._release(self._round, now)
        return self._round.reminders.send_if_due(collection.tally.senders, now)

    def receive_all(self, messages: Sequence[Message], now: Now) -> list[Effect]:
        effects: list[Effect] = []
        for is_answer, run in groupby(
            messages, lambda each: kind_of_topic(each.topic) is self._collects.KIND
        ):
            batch = list(run)
            effects += (
                self.tick(now) + self._take(batch, now) if is_answer else super().receive_all(batch, now)
            )
        return effects

    def _take(self, messages: Iterable[Message], now: Now) -> list[Effect]:
        """Screen each bid, verify their signatures together, then judge each and add it."""
        effects: list[Effect] = []
        arrivals: list[Arrival] = []
        for message in messages:
            try:
                arrivals += self._screen(message)
            except Rejected as rejected:
                effects += self._refuse(message, rejected)
        for arrival, is_signed in zip(arrivals, self._verify_all(arrivals), strict=True):
            try:
                if not is_signed:
                    raise forged(arrival.envelope.stamp)
                if self._counts(arrival) and self._round:
                    effects += self._add(arrival, self._round, now)
            except Rejected as rejected:
                effects += self._refuse(arrival.message, rejected)
        if self._round and self._round.collection.is_complete:
            effects += self._release(self._round, now)
        return effects

    def _screen(self, message: Message) -> list[Arrival]:
        """Makes the checks that need no signature, and drops a copy of a bid that has counted."""
        envelope = screen(
            message, self._collects.KIND, self.manifest, self.name, self._has_counted, self._upcoming
        )
        stamp, at = envelope.stamp, self.position
        manifest = self._manifest_of(stamp) or self.manifest
        key = self._collects.key_of(stamp.sender, self.name, manifest, self.rosters.current)
        if key is None:
            raise Rejected(Reason.UNKNOWN_SENDER, f"{stamp.sender} is not enrolled with {self.name}")
        if at and stamp.manifest == at.manifest and stamp.cycle < at.cycle:
            raise self._history.stale(stamp.sender, stamp)
        if stamp.part >= manifest.rules.parts_per_cycle:
            raise Rejected(Reason.MALFORMED, "this market has no such part")
        if key.is_slow:  # Verifying what cannot count would keep an overloaded market overloaded.
            self._check_not_late(stamp)
        return [] if self._is_copy(stamp, message) else [Arrival(message, envelope, key)]

    def _verify_all(self, arrivals: list[Arrival]) -> list[bool]:
        each = self._parallel_map if any(arrival.key.is_slow for arrival in arrivals) else map
        return list(each(lambda arrival: arrival.envelope.is_signed_by(arrival.key), arrivals))

    def _counts(self, arrival: Arrival) -> bool:
        """Whether a signed bid is its sender's first for the round that is open. An early one waits."""
        stamp = arrival.envelope.stamp
        if self._is_copy(stamp, arrival.message):
            return False
        self._check_not_late(stamp)
        if self._is_early(stamp):
            self._early.hold(stamp, arrival.message)
            return False
        if not self._is_of_this_cycle(stamp):
            raise Rejected(Reason.REPLAYED, "it does not carry this cycle's nonce")
        if (stamp.sender, stamp.part) in self._accepted:
            raise Rejected(Reason.DUPLICATE, f"{stamp.sender} has already sent another {stamp.kind}")
        return True

    def _add(self, arrival: Arrival, current: _Round, now: Now) -> list[Effect]:
        stamp = arrival.envelope.stamp
        if current.collection.is_for_another_zone(arrival.envelope):
            return []  # The next reminder tells the device its zone.
        effects = current.collection.add(arrival.envelope)
        current.reminders.postpone(now)
        self._accepted[stamp.sender, stamp.part] = fingerprint(arrival.message.payload)
        self._history.add(stamp.sender, stamp.cycle)
        return effects

    def _is_copy(self, stamp: Stamp, message: Message) -> bool:
        known = self._accepted.get((stamp.sender, stamp.part))
        return known is not None and known == fingerprint(message.payload)

    def _has_counted(self, stamp: Stamp) -> bool:
        if self.position and stamp.cycle == self.position.cycle:
            return (stamp.sender, stamp.part) in self._accepted
        return self._history.may_have_seen(stamp.sender, stamp.cycle)

    def _check_not_late(self, stamp: Stamp) -> None:
        if (self._round and self._round.collection.awaits(stamp)) or not self._is_of_this_cycle(stamp):
            return
        if (stamp.sender, stamp.part) not in self._accepted and not self._is_early(stamp):
            raise Rejected(Reason.LATE, f"the gate closed without {stamp.sender}")

    def _is_early(self, stamp: Stamp) -> bool:
        at = self.position
        if at is None or (stamp.manifest, stamp.cycle) > (at.manifest, at.cycle):
            return True
        return self.manifest.rules.round_of(stamp.part) >= len(self._releases) + (self._round is not None)

    def _refuse(self, message: Message, rejected: Rejected) -> list[Effect]:
        effects = super()._refuse(message, rejected)
        if effects:
            self._refusals[rejected.reason] += 1
        return effects

    def _cycle_began(self) -> list[Effect]:
        self._round, self._cohort, self._releases, self._accepted = None, [], [], {}
        self._referee, self._collects = None, collection_for(self.name, self.manifest)
        return self._take_roster()

    def _opened(self, round_number: int, open_message: Open, retained: bool, now: Now) -> list[Effect]:
        assert self.position
        if round_number < len(self._releases):
            return self._publish(self._releases[round_number])  # The coordinator is still waiting.
        if (
            self._round
            or round_number > len(self._releases)
            or (self._lost_ledger and self._lost_ledger.may_have_summed(self.position.cycle, now))
        ):
            return self.tick(now)
        # With proofs every server must judge by the same roster, which may have come since the cycle began.
        effects = self._take_roster() if (open_message.roster or 0) > self.rosters.current.version else []
        roster = self.rosters.named(open_message.roster or self.rosters.current.version)
        if roster is not self.rosters.current:
            own = self.rosters.current.version
            detail = f"the coordinator uses roster {open_message.roster} and {self.name} {own}"
            effects.append(Alarm(AlarmCode.ROSTER_MISMATCH, detail))
        if roster:
            self.rosters.forget_before(roster.version)
            effects += self._begin_round(round_number, open_message, roster, now)
        # A stored `open` means that this aggregator joined late, and bids may have gone unheard.
        return effects + (self._remind(now) if retained else [])

    def _take_roster(self) -> list[Effect]:
        rules = self.manifest.rules
        return [Save((document,)) for document in self.rosters.advance(rules, keep_earlier=rules.proofs)]

    def _take_piece(self, message: Message) -> list[Effect]:
        """Answers only once a whole roster is on disk, since the coordinator may then name it."""
        envelope, manifest, _ = self._verify(self._read(Kind.RELAY, message, self.name), message)
        holding = self._assembly.add(Piece.read(envelope.body), manifest)
        keys = self.keyring.as_aggregator(manifest.body.aggregators[self.name])
        stamp = envelope.stamp._replace(kind=Kind.HOLDING, sender=self.name, recipient=COORDINATOR)
        saves: list[Effect] = [Save((document,)) for document in self.rosters.take_unsaved()]
        return [*saves, Publish(stamp.topic, sign(keys.signing, stamp, holding))] if keys else saves

    def _begin_round(self, round_number: int, open_message: Open, roster: Roster, now: Now) -> list[Effect]:
        manifest, current = self.manifest, self.rosters.current
        keys = self.keyring.as_aggregator(manifest.body.aggregators[self.name])
        if keys is None:
            detail = f"manifest {manifest.version} names keys that this aggregator does not hold"
            return [Alarm(AlarmCode.MISSING_KEY, detail)]
        expected = self._cohort if round_number else self._collects.senders(self.name, manifest, roster)
        if roster is not current and self._collects.KIND is Kind.BID:  # It takes no one who has been revoked.
            expected = [
                name for name in expected if _is_unchanged(roster.members[name], current.members.get(name))
            ]
        collection = self._collects(
            round_number, open_message, set(expected), manifest, roster, keys, self._suspects
        )
        closes = self._time.to_monotonic(collection.closes)
        if now.monotonic >= closes:
            return []  # It was not listening, which is not the same as nobody bidding.
        request = self._stamp(Kind.RESEND, EVERYONE, round_number)
        devices = expected if collection.KIND is Kind.BID else []
        zones = roster.members.zones if manifest.rules.proofs else {}  # Only a proof depends on the zone.
        self._round = _Round(collection, Reminders(keys.signing, request, devices, zones, closes, now))
        alarms = [] if round_number else self._lookout.note_cycle(request.cycle, now)
        return alarms + self._take_early(now)

    def _take_early(self, now: Now) -> list[Effect]:
        effects, due = [], []
        for stamp, message in self._early.empty():
            if self._is_early(stamp):
                effects += self._refuse(message, Rejected(Reason.REORDERED, "it came before its `open`"))
            else:
                due.append(message)
        return effects + self._take(due, now)

    def _remind(self, now: Now) -> list[Effect]:
        return self._round.reminders.send(self._round.collection.tally.senders, now) if self._round else []

    def _release(self, current: _Round, now: Now) -> list[Effect]:
        assert self.position
        collection, tally = current.collection, current.collection.tally
        effects, is_root = collection.settle(), self.name == self.manifest.body.root
        terms = collection.open_message.terms
        if current.reminders.zones or (terms and terms.zones):  # A leaf's share may have lost its last zone.
            # Or a coordinator could shut every gate before a reminder, to hide a move from a device.
            effects += current.reminders.send(tally.senders, now)
        withheld = collection.withheld(self.rosters.current, is_root=is_root)
        if is_root and not withheld:
            collection.leave_out_small_pools(self.rosters.current)
        summary = SumReleased(
            cycle=self.position.cycle,
            start=collection.open_message.start,
            round=collection.number,
            bids=sum(map(len, tally.members.values())),
            withheld=withheld,
            refusals=capped(self._refusals + collection.refusals),
        )
        messages = collection.write_sums(self._stamp(*self._sends, 0), summary)
        self._releases.append(Release(round=collection.number, messages=list(messages)))
        self._round = self._lost_ledger = None
        self._refusals.clear()
        if collection.number == 0:
            effects += self._lookout.note_senders(tally.senders)
            self._cohort = sorted(tally.senders) if self.manifest.rules.rounds > 1 else []
        state = AggregatorState(
            position=self.position,
            cohort=self._cohort,
            releases=self._releases,
            terms=terms,
        )
        self._referee = self._referee_for(state)
        return [*effects, Save((state, summary)), *self._publish(self._releases[-1])]

    def _publish(self, release: Release) -> list[Effect]:
        parts = zip(self.manifest.rules.parts(release.round), release.messages, strict=True)
        return [Publish(self._stamp(*self._sends, part).topic, message) for part, message in parts]

    def _referee_for(self, state: AggregatorState) -> Referee | None:
        return Referee(state, self.manifest, self.rosters) if self._gives_verdicts else None

    def _accept(self, message: Message, now: Now) -> list[Effect]:
        if kind_of_topic(message.topic) is Kind.RELAY:
            return self._take_piece(message)
        if not self._gives_verdicts or kind_of_topic(message.topic) is not Kind.CLAIM:
            return super()._accept(message, now)
        envelope = self._verify(self._read(Kind.CLAIM, message, self.name), message).envelope
        keys = self.keyring.as_aggregator(self.manifest.body.aggregators[self.name])
        if self._referee is None or keys is None or not self._is_of_this_cycle(envelope.stamp):
            raise Rejected(Reason.REORDERED, f"this aggregator has no sum of cycle {envelope.stamp.cycle}")
        # Or a coordinator that lags could get verdicts on several cycles at once, and choose among them.
        if self._trusted_utc(now) >= (envelope.stamp.cycle + 1) * self.manifest.rules.cycle_ms:
            raise Rejected(Reason.LATE, f"cycle {envelope.stamp.cycle} is over by this clock")
        return self._referee.judge(message.payload, Claim.read(envelope.body), keys.signing)
