"""Picking one node's current rows from a price file."""

from collections.abc import Iterator

from tes_mqtt.inputs.tables.dates import split_stamp
from tes_mqtt.inputs.tables.header import Header
from tes_mqtt.inputs.tables.numbers import NumberColumn
from tes_mqtt.inputs.tables.times import TimeColumn, stamp_and_end
from tes_mqtt.inputs.text import quoted

_TRUTH = {
    **dict.fromkeys(("true", "1", "yes", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "0", "no", "falsch", "faux"), False),
}
_NODES_LISTED = 30


class PriceRows:
    def __init__(self, header: Header, wanted: str | None) -> None:
        table = header.table
        self.times, self.ends = TimeColumn(table), TimeColumn(table)
        self.prices = NumberColumn(table, "price", optional=True)
        self.node = self.unit = ""
        for line, record in self._of_one_node(header, wanted):
            current = _TRUTH.get(record.get("current", "true").lower())
            if current is None:
                raise table.fault(line, f"row_is_current is {quoted(record['current'])}, not True or False")
            if not current:
                continue
            if unit := record.get("unit"):
                if self.unit not in ("", unit):
                    raise table.fault(line, f"the unit changes from {quoted(self.unit)} to {quoted(unit)}")
                self.unit = unit
            start, end = stamp_and_end(record)
            self.times.add(line, start)
            if end:
                self._add_end(line, start, end)
            self.prices.add(line, record["price"])

    def _add_end(self, line: int, start: str, end: str) -> None:
        first, last = split_stamp(start), split_stamp(end)
        if first and last and not last[0]:  # As in "23:00 - 00:00", which takes its date from the start.
            self.ends.add(line, f"{first[0]} {end}".lstrip(), next_day=last[1] <= first[1])
        else:
            self.ends.add(line, end)

    def _of_one_node(self, header: Header, wanted: str | None) -> Iterator[tuple[int, dict[str, str]]]:
        nodes: dict[tuple[str, str], bool] = {}  # Whether each name and id is wanted.
        chosen: list[tuple[str, str]] = []
        in_header = next((label for label in header.labels if "BZN|" in label), "")
        for line, record in header.records():
            node = record.get("node", in_header), record.get("node id", "")
            if node not in nodes:
                if nodes and not any(node):
                    raise header.table.fault(line, "the row names no node")
                name, number = node
                spellings = (name, number, name.partition("|")[2], f"{name} ({number})")
                nodes[node] = not wanted or wanted.strip().casefold() in map(str.casefold, spellings)
                if nodes[node]:
                    chosen.append(node)
            if nodes[node] and len(chosen) == 1:
                yield line, record
        if len(chosen) == 1:
            self.node = chosen[0][0] or chosen[0][1]
        elif list(nodes) == [("", "")]:
            raise header.table.fault(None, "the file names no nodes; leave out --price-node")
        elif nodes:
            labels = [
                f"{name} ({number})" if name and number else name or number
                for name, number in chosen or nodes
            ]
            listed = ", ".join(map(quoted, labels[:_NODES_LISTED]))
            if len(labels) > _NODES_LISTED:
                listed += f" and {len(labels) - _NODES_LISTED:,} more"
            cause = (
                f"there are {len(chosen):,} nodes" if chosen else f"there is no node {quoted(str(wanted))}"
            )
            raise header.table.fault(None, f"{cause}; give --price-node the name or id of one of {listed}")
