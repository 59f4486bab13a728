"""The registrar's signed list of devices. Only the servers need it."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Annotated, NamedTuple, Self

from pydantic import Field, InstanceOf

from tes_mqtt.crypto.parameters import Algorithm
from tes_mqtt.crypto.signatures import SigningKey, VerifyKey
from tes_mqtt.market.clearing import has_too_few
from tes_mqtt.market.curves import Side
from tes_mqtt.market.zones import FEEDER, Pool, check_zone_count
from tes_mqtt.protocol.documents.manifest import Manifest, check_document
from tes_mqtt.protocol.documents.rules import Limits, Rule, Rules
from tes_mqtt.protocol.records import Document
from tes_mqtt.protocol.wire import envelope
from tes_mqtt.protocol.wire.bodies import SideName
from tes_mqtt.protocol.wire.encoding import MAP, Id, Model, Natural, Positive, Reader, added, encode, is_id
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import (
    COORDINATOR,
    EVERYONE,
    NONCE_BYTES,
    REGISTRAR,
    ZONES_VERSION,
    Kind,
    Stamp,
)

_ROW = [str, str, str, bytes]
# A row is kept as one number: where its key ends and, in the low bits, which shape it has.
_SHAPE_BITS = 24
_SHAPE_MASK = (1 << _SHAPE_BITS) - 1


class Member(NamedTuple):
    side: Side
    aggregator: str
    key: VerifyKey
    limits: Limits | None = None  # Its own, if they are narrower than its side's. Only proofs enforce them.
    zone: str = FEEDER

    @property
    def pool(self) -> Pool:
        return Pool(self.side, self.zone)


class _Shape(NamedTuple):
    """What many rows have in common."""

    side: Side
    aggregator: str
    algorithm: Algorithm
    key_bytes: int


class Members(Mapping[str, Member]):
    def __init__(self, data: bytes, reader: Reader) -> None:
        """Reads the map of devices that `reader` has reached in `data`. Raises ValueError for a bad row."""
        self.limits: dict[str, Limits] = {}
        self.zones: dict[str, str] = {}  # Of each customer that is not the feeder's own.
        self._data = data
        self._rows: dict[str, int] = {}
        self._shapes: list[_Shape] = []
        numbers: dict[tuple[str, str, str, int], int] = {}
        for _ in range(reader.enter(MAP)):
            name, row = reader.item(), reader.item()
            # A `match` would take three times as long.
            if not (type(name) is str and is_id(name) and type(row) is list and [*map(type, row)] == _ROW):
                raise ValueError("a device's row is not valid")
            if name in self._rows:
                raise ValueError(f"{name} is listed twice")
            side, aggregator, algorithm, key = row
            number = numbers.setdefault((side, aggregator, algorithm, len(key)), len(numbers))
            if number == len(self._shapes):
                if not (side in tuple(Side) and is_id(aggregator) and algorithm in tuple(Algorithm)):
                    raise ValueError(f"the row of {name} is not valid")
                self._shapes.append(_Shape(Side(side), aggregator, Algorithm(algorithm), len(key)))
            VerifyKey(self._shapes[number].algorithm, key).check()
            self._rows[name] = reader.position() << _SHAPE_BITS | number

    def __getitem__(self, name: str) -> Member:
        row = self._rows[name]
        side, aggregator, algorithm, key_bytes = self._shapes[row & _SHAPE_MASK]
        end = row >> _SHAPE_BITS
        key = VerifyKey(algorithm, self._data[end - key_bytes : end])
        return Member(side, aggregator, key, self.limits.get(name), self.zones.get(name, FEEDER))

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __or__(self, others: Mapping[str, Member]) -> dict[str, Member]:
        return {**self, **others}

    @property
    def aggregators(self) -> set[str]:
        return {shape.aggregator for shape in self._shapes}

    @cached_property
    def by_aggregator(self) -> dict[str, list[str]]:
        """Lists each aggregator's devices, in the roster's order."""
        names: dict[str, list[str]] = {aggregator: [] for aggregator in sorted(self.aggregators)}
        for name, row in self._rows.items():
            names[self._shapes[row & _SHAPE_MASK].aggregator].append(name)
        return names

    @cached_property
    def sides(self) -> Counter[Side]:
        return Counter(self._shapes[row & _SHAPE_MASK].side for row in self._rows.values())

    @cached_property
    def pools(self) -> Counter[Pool]:
        return self.count_pools(self._rows)

    def count_pools(self, names: Iterable[str]) -> Counter[Pool]:
        """Counts the named devices in each pool, leaving out any that is not enrolled."""
        rows, shapes, zones = self._rows, self._shapes, self.zones
        places = Counter(
            (shapes[rows[name] & _SHAPE_MASK].side, zones.get(name, FEEDER)) for name in names if name in rows
        )
        return Counter({Pool(*place): count for place, count in places.items()})


_MAX_ROW_BYTES = 1450

OwnLimits = Annotated[list[Natural], Field(min_length=2, max_length=2)]  # The most to export, and to bid.


class RosterBody(Model):
    version: Positive
    devices: InstanceOf[Members]
    min_bidders: dict[SideName, Positive] = added({})  # Where it is, or once was, above the manifest's.
    limits: dict[Id, OwnLimits] = added({})
    zones: dict[Id, list[Id]] = added({})  # Each zone's own customers.


def max_roster_bytes(manifest: Manifest) -> int:
    return 4096 + manifest.rules.max_devices * _MAX_ROW_BYTES


class Roster:
    """The whole list or, at a leaf, that leaf's share of it."""

    def __init__(self, data: bytes, manifest: Manifest, holder: str | None = None) -> None:
        """Verifies a roster for the server `holder`. A share is refused by all but its own leaf."""
        stamp, place = _verify(data, manifest)
        mark = stamp.nonce
        self.is_share = bool(mark)
        if mark and not (holder in manifest.leaves and mark == _share_mark(holder)):
            leaf = next((each for each in manifest.leaves if mark == _share_mark(each)), "one leaf")
            raise Rejected(Reason.MALFORMED, f"it lists only the devices of {leaf}, and is for no one else")
        try:
            body = _read_body(data, place)
            self.members = members = body.devices
            members.limits = {
                name: Limits(-export, most) for name, (export, most) in body.limits.items() if name in members
            }
            members.zones = {
                name: zone for zone, names in body.zones.items() for name in names if name in members
            }
            if len(members.zones) != sum(map(len, body.zones.values())):
                raise ValueError("a zone lists a device that is not enrolled, or that is listed already")
            _check_names(members, members.aggregators, manifest)
            if stamp.manifest == manifest.version:  # Under any other, the bounds may have been amended.
                _check_bounds(members, map(members.__getitem__, members.limits), manifest.rules)
            _check_zones(members.pools if members.zones else (), manifest)
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None
        if stamp.version != _version_for(body.model_dump(exclude={"devices"})):
            raise Rejected(Reason.MALFORMED, f"protocol version {stamp.version} is not that of its fields")
        self.data = data
        self.holder = holder
        self.version = body.version
        self._own_minimums = body.min_bidders
        self.rules = manifest.rules
        self.zones = frozenset(members.zones.values())

    @classmethod
    def issue(
        cls,
        registrar: SigningKey,
        manifest: Manifest,
        version: int,
        members: Mapping[str, Member],
        min_bidders: Mapping[Side, int] | None = None,
        replaces: "Roster | None" = None,
    ) -> Self:
        """Restates each minimum of the roster that it replaces, as an earlier manifest may be in force."""
        check_members(members, manifest)
        stated = {
            side: least
            for side, least in (min_bidders or {}).items()
            if least > manifest.rules.min_bidders or (replaces and side in replaces._own_minimums)
        }
        return cls(_sign(registrar, manifest, version, members.items(), stated), manifest)

    def copy_for(self, server: str, registrar: SigningKey, manifest: Manifest) -> bytes:
        """The file that a server gets. A leaf's is its share, so that it need not hold the whole market."""
        if server not in manifest.leaves:
            return self.data
        own = ((name, self.members[name]) for name in self.members.by_aggregator.get(server, ()))
        return _sign(registrar, manifest, self.version, own, self._own_minimums, _share_mark(server))

    def under(self, rules: Rules) -> Self:
        """The same roster in a market that has been amended to these rules."""
        if rules == self.rules:
            return self
        amended = copy(self)
        amended.rules = rules
        return amended

    @property
    def min_bidders(self) -> dict[Side, int]:
        return {side: max(self._own_minimums.get(side, 0), self.rules.min_bidders) for side in Side}

    def limits(self, name: str) -> Limits:
        member = self.members[name]
        widest = self.rules.limits(member.side)
        return widest.within(member.limits or widest)

    def too_small(self, bidders: Mapping[Pool, int]) -> set[Pool]:
        """Finds the pools whose sums must stay secret, since they are of too few bids."""
        return {pool for pool, count in bidders.items() if 0 < count < self.min_bidders[pool.side]}

    def has_too_few(self, bidders: Mapping[Pool, int]) -> bool:
        """Whether the cycle must fall back. A feeder can go on without a pool that is too small."""
        is_feeder, sides = self.rules.rule is Rule.FEEDER, Counter[Side]()
        left_out = self.too_small(bidders) if is_feeder else ()
        for pool, count in bidders.items():
            sides[pool.side] += 0 if pool in left_out else count
        return has_too_few(sides, self.min_bidders, is_feeder=is_feeder)

    def silent_customers(self, bidders: Iterable[str]) -> dict[str, int]:
        """Counts, by zone, the customers who are not among the bidders."""
        silent = self.members.pools - self.members.count_pools(set(bidders))
        return {pool.zone: count for pool, count in silent.items() if pool.side is Side.DEMAND}

    def document(self) -> Document:
        return Document(kind="roster", version=self.version, data=self.data)


MOST_ROSTERS_HELD = 8


class RosterInForce:
    """A server's rosters. A newer one takes effect when the next cycle starts.

    With proofs an aggregator also holds the earlier ones that a coordinator which lags may still name.
    """

    def __init__(self, current: Roster, earlier: Iterable[Roster] = ()) -> None:
        self.current = current
        self.held = {each.version: each for each in (*earlier, current)}
        self._unsaved: set[int] = set()

    @property
    def newest(self) -> Roster:
        return self.held[max(self.held)]

    def offer(self, data: bytes, manifest: Manifest) -> None:
        newest = self.newest
        if data == newest.data:
            return
        offered = Roster(data, manifest, newest.holder)
        if offered.version == newest.version and offered.is_share != newest.is_share:
            return  # To a leaf, the two say the same.
        if offered.version <= newest.version:
            raise Rejected(Reason.REPLAYED, f"roster {offered.version} is not newer than {newest.version}")
        self.hold(offered)

    def lacks(self, version: int) -> bool:
        """Whether a roster of this version would be of use."""
        oldest = min(self.held) if self.current.rules.proofs else max(self.held)
        return version > oldest and version not in self.held

    def hold(self, roster: Roster) -> None:
        spare = sorted(self.held.keys() - {min(self.held), self.current.version, max(self.held)})
        if len(self.held) >= (MOST_ROSTERS_HELD if roster.rules.proofs else 2) and spare:
            del self.held[spare[0]]
        self.held[roster.version] = roster.under(self.current.rules)
        self._unsaved.add(roster.version)

    def named(self, version: int) -> Roster | None:
        return self.held.get(version)

    def forget_before(self, version: int) -> None:
        """Once a cycle has run under a roster, no older one can come back."""
        self.held = {each: roster for each, roster in self.held.items() if each >= version}

    def advance(self, rules: Rules, *, keep_earlier: bool = False) -> list[Document]:
        """Puts the newest roster in force under these rules, and gives those that are not yet on disk."""
        self.amend(rules)
        self.current = self.newest
        if not keep_earlier:
            self.forget_before(self.current.version)
        return self.take_unsaved()

    def amend(self, rules: Rules) -> None:
        self.held = {version: roster.under(rules) for version, roster in self.held.items()}
        self.current = self.held[self.current.version]

    def take_unsaved(self) -> list[Document]:
        versions, self._unsaved = sorted(self._unsaved & self.held.keys()), set()
        return [self.held[version].document() for version in versions]


def check_members(members: Mapping[str, Member], manifest: Manifest) -> None:
    _check_bounds(members, members.values(), manifest.rules)
    _check_names(members, {member.aggregator for member in members.values()}, manifest)
    _check_zones({member.pool for member in members.values()}, manifest)


def _check_zones(pools: Collection[Pool], manifest: Manifest) -> None:
    zones = {pool.zone for pool in pools} - {FEEDER}
    if not zones:
        return
    manifest.check_allows_zones()
    check_zone_count(len(zones))
    if any(pool.side is Side.SUPPLY for pool in pools):
        raise ValueError("a market with zones has no suppliers")
    if not all(map(is_id, zones)):
        raise ValueError("a zone's name is 1 to 64 letters, digits, - and _")


def _version_for(fields: Mapping[str, object]) -> int:
    return ZONES_VERSION if "zones" in fields else 2 if fields.keys() & {"min_bidders", "limits"} else 1


def _check_names(names: Collection[str], aggregators: set[str], manifest: Manifest) -> None:
    if taken := [name for name in (COORDINATOR, REGISTRAR, *manifest.body.aggregators) if name in names]:
        raise ValueError(f"{min(taken)} is a server's name, so no device can have it")
    if unknown := aggregators - set(manifest.bid_takers):
        raise ValueError(f"no aggregator named {min(unknown)} takes bids in this market")


def _check_bounds(names: Collection[str], limited: Iterable[Member], rules: Rules) -> None:
    # One device more than the slots were sized for could carry into the next slot.
    if len(names) > rules.max_devices:
        raise ValueError(f"the market is full: it was made for {rules.max_devices:,} devices")
    for side, _, _, own, _ in limited:
        if own and own.within(rules.limits(side)) != own:
            raise ValueError("a device's own limit passes the maximum of its side")


def _share_mark(leaf: str) -> bytes:
    """Marks a roster as one leaf's share. It goes in the stamp's nonce, which release 1.0 ignores."""
    return envelope.fingerprint(leaf.encode())[:NONCE_BYTES]


def _verify(data: bytes, manifest: Manifest) -> tuple[Stamp, range]:
    """Checks the registrar's signature, and gives the stamp and the place of the body."""
    # The size is limited where a roster comes in. A stored one may be from when the market was larger.
    document, body = envelope.read_large_envelope(data, len(data))
    check_document(document, Kind.ROSTER, manifest.market, manifest.registrar)
    return document.stamp, body


def _read_body(data: bytes, place: range) -> RosterBody:
    reader, fields = Reader(data, place.start), dict[str, object]()
    for _ in range(reader.enter(MAP)):
        name = reader.item()
        if not isinstance(name, str) or name in fields:
            raise ValueError("a field is repeated, or has no name")
        fields[name] = Members(data, reader) if name == "devices" else reader.item()
    if reader.position() != place.stop:
        raise ValueError("the body does not end with the payload")
    return RosterBody.read(fields)


def _sign(
    registrar: SigningKey,
    manifest: Manifest,
    version: int,
    members: Iterable[tuple[str, Member]],
    min_bidders: Mapping[Side, int],
    mark: bytes = b"",
) -> bytes:
    devices, limits, zones = {}, {}, defaultdict(list)
    for name, (side, aggregator, key, own, zone) in members:
        devices[name] = (side.value, aggregator, key.algorithm.value, key.data)
        if own:
            limits[name] = [-own.least, own.most]
        if zone:
            zones[zone].append(name)
    raised = {side.value: least for side, least in min_bidders.items()}
    optional = {"min_bidders": raised, "limits": limits, "zones": dict(zones)}
    newer = {field: value for field, value in optional.items() if value}
    stamp = Stamp(
        manifest.market,
        manifest.version,
        Kind.ROSTER,
        REGISTRAR,
        EVERYONE,
        nonce=mark,
        version=_version_for(newer),
    )
    body: dict[str, object] = {"version": version, "devices": devices, **newer}
    return envelope.sign_payload(registrar, encode([stamp.to_wire(), body]))
