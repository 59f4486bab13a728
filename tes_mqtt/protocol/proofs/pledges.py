"""A pledge: a device's signed commitment to its curve, which the coordinator holds the sum against."""

from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.wire.bodies import Pledge, Sum
from tes_mqtt.protocol.wire.envelope import read_envelope, sign
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Kind, Stamp

Commitments = dict[Side, list[int]]


def write_pledge(key: SigningKey, bid: Stamp, commitment: bytes) -> bytes:
    return sign(key, bid._replace(kind=Kind.PLEDGE), Pledge(commitment=commitment))


def read_pledge(
    data: bytes, name: str, cycle: Stamp, manifest: Manifest, roster: Roster, *, verify: bool
) -> int:
    """The commitment of `name`, made in the cycle of the given stamp."""
    member, envelope = roster.members[name], read_envelope(data, manifest.max_bytes[Kind.PLEDGE])
    if envelope.stamp != cycle._replace(kind=Kind.PLEDGE, sender=name, recipient=member.aggregator, part=0):
        raise Rejected(Reason.REPLAYED, f"the pledge of {name} was made for another cycle or device")
    if verify:
        envelope.verify(member.key)
    try:
        return manifest.layouts[member.side].group.decode(Pledge.read(envelope.body).commitment)
    except ValueError:
        raise Rejected(Reason.MALFORMED, f"the pledge of {name} holds no commitment") from None


def read_pledges(
    body: Sum, stamp: Stamp, manifest: Manifest, roster: Roster, *, verify: bool = True
) -> Commitments:
    """Checks that a sum lists enrolled devices, each once and on its own side, and has the pledge of each."""
    names = body.demand + body.supply + body.invalid
    if body.roster != roster.version:
        raise Rejected(Reason.MALFORMED, f"summed under roster {body.roster}, and not {roster.version}")
    if len(set(names)) != len(names) or not all(name in roster.members for name in names):
        raise Rejected(Reason.MALFORMED, "it lists a device twice, or one that is not enrolled")
    members = [(side, name) for side in Side for name in body.members[side]]
    if any(roster.members[name].side is not side for side, name in members):
        raise Rejected(Reason.MALFORMED, "it lists a device on the wrong side")
    if len(body.pledges) != (0 if body.withheld else len(members)):
        raise Rejected(Reason.MALFORMED, "it does not hold one pledge for each member")
    commitments: Commitments = {side: [] for side in Side}
    for (side, name), pledge in zip(members, body.pledges, strict=False):
        commitments[side].append(read_pledge(pledge, name, stamp, manifest, roster, verify=verify))
    return commitments
