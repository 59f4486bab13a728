"""One cycle at the coordinator: from the aggregator's sums to a result."""

from collections import Counter
from itertools import pairwise

from tes_mqtt.crypto.paillier import PrivateKey
from tes_mqtt.market import clearing
from tes_mqtt.market.clearing import Clearing, Margin, Margins, Search, inside_index
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.aggregator.tally import Contribution, read_product
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Method
from tes_mqtt.protocol.records import Terms
from tes_mqtt.protocol.wire.bodies import Fallback, Sum
from tes_mqtt.protocol.wire.envelope import Envelope
from tes_mqtt.protocol.wire.refusals import Reason, Rejected


class Decision:
    def __init__(self, manifest: Manifest, roster: Roster, key: PrivateKey, terms: Terms | None) -> None:
        self.round = 0
        self.members: dict[Side, list[str]] | None = None  # Fixed by the first part to arrive.
        self.invalid: list[str] = []  # With proofs, those whom the aggregators left out.
        self.fallback_at_deadline = Fallback.NO_SUM
        self.refusals: Counter[Reason] = Counter()
        # The decrypted sums, by grid index. An iterative cycle learns only a few.
        self.sums: dict[Side, dict[int, int]] = {side: {} for side in Side}
        self._manifest = manifest
        self._rules = manifest.rules
        self._roster = roster
        self._key = key
        self._terms = terms
        self._parts_left = len(self._rules.parts(0))
        self._asked: set[int] = set()
        self.index = self._next_question()

    def add(self, envelope: Envelope) -> Clearing | Fallback | None:
        """None means that more is needed: another part or, if `round` has risen, another round."""
        part, body = envelope.stamp.part, Sum.read(envelope.body)
        product = read_product(body, body.ciphertexts, self._manifest)
        self._check(body)
        self.refusals.update(body.refusals)
        if self.members is None:
            self.members = body.members
        if body.withheld:
            return Fallback.DROPOUT if self.round else Fallback.TOO_FEW_BIDDERS
        # The aggregator should have withheld these, so they stay undecrypted.
        if body.members != self.members:
            return Fallback.DROPOUT
        if self._roster.has_too_few({side: len(names) for side, names in self.members.items()}):
            return Fallback.TOO_FEW_BIDDERS
        try:
            self._decrypt(part, product)
        except ValueError:
            return Fallback.IMPOSSIBLE_SUM
        self._parts_left -= 1
        return None if self._parts_left else self._end_round()

    def clear(self) -> Clearing | int:
        """The rule's answer to the sums so far, or the grid index that it must ask about next."""
        return clearing.advance(self._search(), self._margins)

    def _check(self, body: Sum) -> None:
        if body.index != self.index:
            raise Rejected(Reason.REPLAYED, "it answers another question than this round's")
        if body.roster == self._roster.version:
            for side, names in body.members.items():
                for name in names:
                    member = self._roster.members.get(name)
                    if member is None or member.side is not side:
                        raise Rejected(Reason.MALFORMED, f"{name} is not enrolled on the {side} side")

    def _decrypt(self, part: int, product: Contribution) -> None:
        width = self._rules.slots_per_part
        for side, ciphertexts in product.ciphertexts.items():
            values = self._unpack(side, [self._key.decrypt(value) for value in ciphertexts])
            bidders = len(product.members[side])
            if max(values) > bidders * self._rules.largest_plaintext(side):
                raise ValueError("more than its bidders can have bid")
            if self.index is None:
                indexes = list(range(part * width, (part + 1) * width))
            else:
                indexes = [self.index, inside_index(side, self.index)]
            for index, value in zip(indexes, values, strict=True):
                known = 0
                if 0 <= index < self._rules.points:
                    value -= bidders * self._rules.shift(side)
                    known = self.sums[side].setdefault(index, value)
                if value != known:
                    raise ValueError("it contradicts an earlier round")

    def _unpack(self, side: Side, blocks: list[int]) -> list[int]:
        width = self._rules.slots_per_part
        return self._manifest.packing[side].unpack(blocks, width) if blocks else [0] * width

    def _end_round(self) -> Clearing | Fallback | None:
        for side, sums in self.sums.items():
            values = [sums[index] for index in sorted(sums, reverse=side is Side.DEMAND)]
            if any(a > b for a, b in pairwise(values)):
                return Fallback.IMPOSSIBLE_SUM
        if self.index is not None:
            self._asked.add(self.index)
        result = self.clear()
        if isinstance(result, Clearing):
            return result
        self.round, self.index, self._parts_left = self.round + 1, result, 1
        return None

    def _next_question(self) -> int | None:
        return next(self._search()) if self._rules.method is Method.ITERATIVE else None

    def _margins(self, index: int) -> Margins | None:
        if self.index is not None and index not in self._asked:
            return None
        return {
            side: Margin(sums[index], sums.get(inside_index(side, index), 0))
            for side, sums in self.sums.items()
        }

    def _search(self) -> Search:
        silent = self._roster.silent_customers(self.members[Side.DEMAND] if self.members else ())
        limits = self._terms.limits(self._rules.grid, silent) if self._terms else None
        return clearing.search_for(self._rules.points, limits)
