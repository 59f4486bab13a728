"""The registrar's signed list of devices. Only the servers need it."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple, Self

from pydantic import BeforeValidator

from tes_mqtt.crypto.signatures import Algorithm, SigningKey, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest, read_document
from tes_mqtt.protocol.records import Document
from tes_mqtt.protocol.wire import envelope
from tes_mqtt.protocol.wire.encoding import Id, Model, Positive, named
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, EVERYONE, REGISTRAR, Kind, Stamp

_MAX_ROW_BYTES = 1200


class Member(NamedTuple):
    side: Side
    aggregator: str
    key: VerifyKey


_Row = Annotated[
    tuple[Annotated[Side, named(Side)], Id, Annotated[Algorithm, named(Algorithm)], bytes],
    BeforeValidator(lambda row: tuple(row) if isinstance(row, list) else row),
]


class RosterBody(Model):
    version: Positive
    devices: dict[Id, _Row]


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
        try:
            self.members = {
                name: Member(side, aggregator, VerifyKey(algorithm, key).check())
                for name, (side, aggregator, algorithm, key) in body.devices.items()
            }
            check_members(self.members, manifest)
        except ValueError as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None

    @classmethod
    def issue(
        cls, registrar: SigningKey, manifest: Manifest, version: int, members: Mapping[str, Member]
    ) -> Self:
        check_members(members, manifest)
        rows = {name: (member.side, member.aggregator, *member.key) for name, member in members.items()}
        stamp = Stamp(manifest.market, manifest.version, Kind.ROSTER, REGISTRAR, EVERYONE)
        return cls(envelope.sign(registrar, stamp, RosterBody(version=version, devices=rows)), manifest)

    def document(self) -> Document:
        return Document(kind="roster", version=self.version, data=self.data)


class RosterInForce:
    """A server's roster. A newer one takes effect when the next cycle starts."""

    def __init__(self, current: Roster) -> None:
        self.current = current
        self._next: Roster | None = None

    def offer(self, data: bytes, manifest: Manifest) -> None:
        newest = self._next or self.current
        if data == newest.data:
            return
        offered = Roster(data, manifest)
        if offered.version <= newest.version:
            raise Rejected(Reason.REPLAYED, f"roster {offered.version} is not newer than {newest.version}")
        self._next = offered

    def advance(self) -> list[Document]:
        if self._next is None:
            return []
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
