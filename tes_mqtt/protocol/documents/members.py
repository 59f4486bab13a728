"""A roster's devices. There may be a million, so their keys stay in the roster's own bytes."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from tes_mqtt.crypto.signatures import Algorithm, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.rules import Limits
from tes_mqtt.protocol.wire.encoding import is_id
from tes_mqtt.protocol.wire.pieces import MAP, Reader

_ROW = [str, str, str, bytes]
# A row is kept as one number: where its key ends and, in the low bits, which shape it has.
_SHAPE_BITS = 24
_SHAPE_MASK = (1 << _SHAPE_BITS) - 1


class Member(NamedTuple):
    side: Side
    aggregator: str
    key: VerifyKey
    limits: Limits | None = None  # Its own, if they are narrower than its side's. Only proofs enforce them.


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
        return Member(side, aggregator, key, self.limits.get(name))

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
        """Each one's devices, in the roster's order."""
        names: dict[str, list[str]] = {aggregator: [] for aggregator in self.aggregators}
        for name, row in self._rows.items():
            names[self._shapes[row & _SHAPE_MASK].aggregator].append(name)
        return names

    @cached_property
    def sides(self) -> Counter[Side]:
        return self.count_sides(self._rows)

    def count_sides(self, names: Iterable[str]) -> Counter[Side]:
        """Of those that are enrolled."""
        return Counter(self._shapes[row & _SHAPE_MASK].side for row in map(self._rows.get, names) if row)
