"""The running product of one round."""

from collections.abc import Mapping
from typing import NamedTuple

from tes_mqtt.crypto.paillier import PublicKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.wire.bodies import Sum
from tes_mqtt.protocol.wire.refusals import Reason, Rejected


class Contribution(NamedTuple):
    """One part from one device, or from one aggregator on behalf of many."""

    members: Mapping[Side, list[str]]
    ciphertexts: Mapping[Side, list[int]]


def read_product(body: Sum, data: bytes, manifest: Manifest) -> Contribution:
    """`data` is the body's ciphertexts, unsealed if they were sealed."""
    names = body.demand + body.supply
    if len(set(names)) != len(names) or len(names) > manifest.rules.max_devices:
        raise Rejected(Reason.MALFORMED, "the members repeat or are too many")
    counts = {
        side: manifest.blocks_per_part[side] if members and not body.withheld else 0
        for side, members in body.members.items()
    }
    try:
        values = manifest.paillier.decode(data, sum(counts.values()))
    except ValueError as error:
        raise Rejected(Reason.MALFORMED, str(error)) from None
    split = counts[Side.DEMAND]
    return Contribution(body.members, {Side.DEMAND: values[:split], Side.SUPPLY: values[split:]})


class Tally:
    def __init__(self, public: PublicKey, parts: range) -> None:
        self.parts = parts
        self.senders: set[str] = set()  # Those whose every part is in the product.
        self.members: dict[Side, list[str]] = {side: [] for side in Side}
        self._public = public
        self._products: dict[tuple[int, Side], list[int]] = {}
        self._incomplete: dict[str, dict[int, Contribution]] = {}

    def add(self, sender: str, part: int, contribution: Contribution) -> None:
        whole = self._gather(sender, part, contribution)
        if not whole:
            return
        for number, each in whole.items():
            for side, values in each.ciphertexts.items():
                self._multiply((number, side), values)
        self.senders.add(sender)
        for side, names in contribution.members.items():
            self.members[side] += names

    def product(self, part: int, side: Side) -> list[int]:
        return self._products.get((part, side), [])

    def _gather(self, sender: str, part: int, contribution: Contribution) -> dict[int, Contribution]:
        """A point-wise bid counts whole or not at all: sums over different members would expose one."""
        held = self._incomplete.setdefault(sender, {})
        if held and next(iter(held.values())).members != contribution.members:
            raise Rejected(Reason.MALFORMED, "its members differ from those of its other parts")
        held[part] = contribution
        return self._incomplete.pop(sender) if len(held) == len(self.parts) else {}

    def _multiply(self, key: tuple[int, Side], values: list[int]) -> None:
        if values:
            product = self._products.get(key)
            self._products[key] = list(map(self._public.add, product, values)) if product else values
