"""The registrar's signed list of devices. Only the servers need it."""

from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple, Self

from pydantic import BeforeValidator, Field

from tes_mqtt.crypto.signatures import Algorithm, SigningKey, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest, read_document
from tes_mqtt.protocol.documents.rules import Limits, Rule
from tes_mqtt.protocol.records import Document
from tes_mqtt.protocol.wire import envelope
from tes_mqtt.protocol.wire.bodies import SideName
from tes_mqtt.protocol.wire.encoding import Id, Model, Natural, Positive, added, named
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, EVERYONE, REGISTRAR, Kind, Stamp

_MAX_ROW_BYTES = 1300


class Member(NamedTuple):
    side: Side
    aggregator: str
    key: VerifyKey
    limits: Limits | None = None  # Its own, if they are narrower than its side's. Only proofs enforce them.


_Row = Annotated[
    tuple[Annotated[Side, named(Side)], Id, Annotated[Algorithm, named(Algorithm)], bytes],
    BeforeValidator(lambda row: tuple(row) if isinstance(row, list) else row),
]


OwnLimits = Annotated[list[Natural], Field(min_length=2, max_length=2)]  # The most to export, and to bid.


class RosterBody(Model):
    version: Positive
    devices: dict[Id, _Row]
    min_bidders: dict[SideName, Positive] = added({})  # Where it is above the manifest's.
    limits: dict[Id, OwnLimits] = added({})


def max_roster_bytes(manifest: Manifest) -> int:
    return 4096 + manifest.rules.max_devices * _MAX_ROW_BYTES


class Roster:
    def __init__(self, data: bytes, manifest: Manifest) -> None:
        limit = max_roster_bytes(manifest)
        body = RosterBody.read(
            read_document(data, Kind.ROSTER, manifest.market, manifest.registrar, limit).body
        )
        self.data = data
        self.version = body.version
        self.min_bidders = {
            side: max(body.min_bidders.get(side, 0), manifest.rules.min_bidders) for side in Side
        }
        self.rules = manifest.rules
        limits = {name: Limits(-export, most) for name, (export, most) in body.limits.items()}
        try:
            self.members = {
                name: Member(side, aggregator, VerifyKey(algorithm, key).check(), limits.get(name))
                for name, (side, aggregator, algorithm, key) in body.devices.items()
            }
            check_members(self.members, manifest)
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None

    @classmethod
    def issue(
        cls,
        registrar: SigningKey,
        manifest: Manifest,
        version: int,
        members: Mapping[str, Member],
        min_bidders: Mapping[Side, int] | None = None,
    ) -> Self:
        check_members(members, manifest)
        body = RosterBody(
            version=version,
            devices={name: (member.side, member.aggregator, *member.key) for name, member in members.items()},
            min_bidders={
                side: least
                for side, least in (min_bidders or {}).items()
                if least > manifest.rules.min_bidders
            },
            limits={
                name: [-each.limits.least, each.limits.most] for name, each in members.items() if each.limits
            },
        )
        protocol_version = 2 if body.min_bidders or body.limits else 1
        stamp = Stamp(
            manifest.market, manifest.version, Kind.ROSTER, REGISTRAR, EVERYONE, version=protocol_version
        )
        return cls(envelope.sign(registrar, stamp, body), manifest)

    def limits(self, name: str) -> Limits:
        member = self.members[name]
        return member.limits or self.rules.limits(member.side)

    def has_too_few(self, bidders: Mapping[Side, int]) -> bool:
        """An empty side exposes no one. But a feeder that heard no customer knows nothing of its load."""
        if self.rules.rule is Rule.FEEDER and not bidders[Side.DEMAND]:
            return self.min_bidders[Side.DEMAND] > 1
        return any(0 < bidders[side] < self.min_bidders[side] for side in Side)

    def silent_customers(self, bidders: Iterable[str]) -> int:
        heard = set(bidders)
        return sum(each.side is Side.DEMAND and name not in heard for name, each in self.members.items())

    def document(self) -> Document:
        return Document(kind="roster", version=self.version, data=self.data)


class RosterInForce:
    """A server's roster. A newer one takes effect when the next cycle starts."""

    def __init__(self, current: Roster, previous: Roster | None = None) -> None:
        self.current = current
        self._previous = previous  # With proofs, a coordinator that lags may still name it.
        self._next: Roster | None = None

    def offer(self, data: bytes, manifest: Manifest) -> None:
        newest = self._next or self.current
        if data == newest.data:
            return
        offered = Roster(data, manifest)
        if offered.version <= newest.version:
            raise Rejected(Reason.REPLAYED, f"roster {offered.version} is not newer than {newest.version}")
        self._next = offered

    def named(self, version: int | None) -> Roster | None:
        return next(
            (each for each in (self.current, self._previous) if each and each.version == version), None
        )

    def advance(self) -> list[Document]:
        if self._next is None:
            return []
        self._previous = self.current if self.current.rules.proofs else None
        self.current, self._next = self._next, None
        return [self.current.document()]


def check_members(members: Mapping[str, Member], manifest: Manifest) -> None:
    # One device more than the slots were sized for could carry into the next slot.
    if len(members) > manifest.rules.max_devices:
        raise ValueError(f"the market is full: it was made for {manifest.rules.max_devices:,} devices")
    if taken := {COORDINATOR, REGISTRAR, *manifest.body.aggregators} & members.keys():
        raise ValueError(f"{min(taken)} is a server's name, so no device can have it")
    if unknown := {member.aggregator for member in members.values()} - set(manifest.bid_takers):
        raise ValueError(f"no aggregator named {min(unknown)} takes bids in this market")
    for member in members.values():
        widest = manifest.rules.limits(member.side) if member.limits else None
        if (
            member.limits
            and widest
            and (member.limits.least < widest.least or member.limits.most > widest.most)
        ):
            raise ValueError("a device's own limit passes the maximum of its side")
