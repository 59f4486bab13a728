"""Each role's ledger as rows of a table."""

from collections.abc import Iterator
from datetime import tzinfo

from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.refusals import Reason
from tes_mqtt.storage.ledger_reader import LedgerReader

Row = tuple[object, ...]


def coordinator_rows(ledger: LedgerReader, cycle_ms: int, zone: tzinfo) -> Iterator[Row]:
    yield (
        "cycle",
        "start",
        "status",
        "price",
        "bids",
        "quantity_kw",
        "reason",
        "base_price",
        "capacity_kw",
        "manifest",
    )
    for row in ledger.outcomes():
        start = moment(row.cycle * cycle_ms).astimezone(zone).isoformat()
        first = (row.cycle, start, row.status, row.price, row.bids)
        yield *first, row.quantity, row.reason, row.base_price, row.capacity, row.manifest


def aggregator_rows(ledger: LedgerReader, zone: tzinfo) -> Iterator[Row]:
    yield "cycle", "start", "round", "bids", "withheld", *(f"refused_{reason}" for reason in Reason)
    for each in ledger.sums():
        start = moment(each.start).astimezone(zone).isoformat()
        yield (
            each.cycle,
            start,
            each.round,
            each.bids,
            each.withheld,
            *(each.refusals.get(why, 0) for why in Reason),
        )
