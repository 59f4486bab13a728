"""From a closed collection to the signed messages that carry its product upward."""

from collections.abc import Iterator

from tes_mqtt.crypto.sealing import seal
from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.aggregator.collection import Collection
from tes_mqtt.protocol.records import SumReleased
from tes_mqtt.protocol.wire.bodies import Sum
from tes_mqtt.protocol.wire.envelope import sign
from tes_mqtt.protocol.wire.stamp import Kind, Stamp


def write_sums(
    key: SigningKey, stamp: Stamp, collection: Collection, summary: SumReleased
) -> Iterator[bytes]:
    tally, manifest = collection.tally, collection.manifest
    # Two leaves can name one device that the root does not know. Refusing the second would reward a liar.
    demand = sorted(set(tally.members[Side.DEMAND]))
    supply = sorted(set(tally.members[Side.SUPPLY]).difference(demand))
    pledged = demand + supply if collection.pledges and not summary.withheld else []
    for part in tally.parts:
        stamp = stamp._replace(part=part)
        products = [] if summary.withheld else [value for side in Side for value in tally.product(part, side)]
        data = manifest.paillier.encode(products)
        if stamp.kind is Kind.PARTIAL:  # It may hold too few bids for the coordinator to see.
            data = seal(manifest.body.aggregators[stamp.recipient].sealing, data, stamp.sealing_context())
        body = Sum(
            index=collection.opening.index,
            roster=collection.roster_version,
            demand=demand,
            supply=supply,
            ciphertexts=data,
            withheld=summary.withheld,
            refusals=summary.refusals if part == tally.parts[0] else {},
            pledges=[collection.pledges[name] for name in pledged],
            invalid=sorted(collection.invalid),
        )
        yield sign(key, stamp, body)
