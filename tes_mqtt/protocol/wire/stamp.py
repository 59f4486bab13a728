"""The stamp that places every message, and the topic that must agree with it."""

from enum import StrEnum
from typing import Annotated, NamedTuple

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from tes_mqtt.protocol.wire.encoding import Id, Natural, encode, named
from tes_mqtt.protocol.wire.refusals import Reason, Rejected

PROTOCOL_VERSION = 2  # The newest. A market or document that needs nothing of it is written as version 1.
NONCE_BYTES = 16
REGISTRAR = "registrar"
COORDINATOR = "coordinator"
EVERYONE = "*"


class Kind(StrEnum):
    MANIFEST = "manifest"
    OPEN = "open"
    BID = "bid"
    PARTIAL = "partial"
    SUM = "sum"
    PRICE = "price"
    RESEND = "resend"
    PRESENCE = "presence"
    CLAIM = "claim"
    VERDICT = "verdict"
    PLEDGE = "pledge"  # It travels inside bids and sums.
    # These two are files.
    ROSTER = "roster"
    REQUEST = "request"


_TOPICS = {
    Kind.MANIFEST: "manifest",
    Kind.OPEN: "open",
    Kind.BID: "cycle/{cycle}/bid/{recipient}/{sender}/{part}",
    Kind.PARTIAL: "cycle/{cycle}/partial/{sender}/{part}",
    Kind.SUM: "cycle/{cycle}/sum/{sender}/{part}",
    Kind.CLAIM: "cycle/{cycle}/claim",
    Kind.VERDICT: "cycle/{cycle}/verdict",
    Kind.PRICE: "device/{recipient}/price",
    Kind.RESEND: "device/{recipient}/resend",
    Kind.PRESENCE: "presence/{sender}",
}
_KINDS_ON_TOPICS = {kind.value: kind for kind in _TOPICS}


def topic(
    market: str,
    kind: Kind,
    sender: str = "+",
    recipient: str = "+",
    cycle: int | str = "+",
    part: int | str = "+",
) -> str:
    """A topic or, with fields left out, a filter."""
    return f"tes/{market}/" + _TOPICS[kind].format(sender=sender, recipient=recipient, cycle=cycle, part=part)


def kind_of_topic(name: str) -> Kind | None:
    levels = name.split("/", 5)
    position = 4 if levels[2:3] in (["cycle"], ["device"]) else 2
    return _KINDS_ON_TOPICS.get(levels[position]) if position < len(levels) else None


def is_retained_topic(name: str) -> bool:
    """Whatever a broker has stored on the others is stale, and a device could store any amount."""
    return kind_of_topic(name) in (Kind.MANIFEST, Kind.OPEN, Kind.PRICE, Kind.PRESENCE)


class Stamp(NamedTuple):
    market: str
    manifest: int
    kind: Kind
    sender: str
    recipient: str
    cycle: int = 0
    nonce: bytes = b""
    part: int = 0
    version: int = 1  # Of the protocol. It comes first on the wire.

    @property
    def topic(self) -> str:
        return topic(self.market, self.kind, self.sender, self.recipient, self.cycle, self.part)

    def to_wire(self) -> list[object]:
        return [self.version, self.market, self.manifest, self.kind.value, *self[3:-1]]

    def sealing_context(self) -> bytes:
        return encode(self.to_wire())


_FIELDS: TypeAdapter[tuple[str, int, Kind, str, str, int, bytes, int]] = TypeAdapter(
    tuple[
        Id,
        Natural,
        Annotated[Kind, named(Kind)],
        Id,
        Annotated[str, Field(pattern=r"^([A-Za-z0-9_-]{1,64}|\*)$")],
        Natural,
        Annotated[bytes, Field(max_length=NONCE_BYTES)],
        Natural,
    ],
    config=ConfigDict(strict=True),
)


def read_stamp(value: object) -> Stamp:
    if not isinstance(value, list) or not value or type(value[0]) is not int or value[0] < 1:
        raise Rejected(Reason.MALFORMED, "no stamp")
    if value[0] > PROTOCOL_VERSION:
        raise Rejected(
            Reason.MALFORMED,
            f"protocol version {value[0]} is newer than this release reads; upgrade tes-mqtt",
        )
    try:
        return Stamp(*_FIELDS.validate_python(tuple(value[1:])), value[0])
    except ValidationError:
        raise Rejected(Reason.MALFORMED, "not a valid stamp") from None
