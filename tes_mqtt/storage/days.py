"""A ledger's totals for each day, from its detail and from what pruning left."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, tzinfo

from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.storage.totals import Amounts, added, text

Row = tuple[object, ...]
Days = dict[date, Amounts]

TOTAL_ONLY = "total_only"  # How many of a day's cycles have lost their detail.


def pruned_days(totals: Iterable[tuple[int, Amounts]], zone: tzinfo) -> Days:
    marked = ((start, amounts | {TOTAL_ONLY: amounts.get("cycles", 0)}) for start, amounts in totals)
    return with_detail({}, marked, zone)


def with_detail(pruned: Days, cycles: Iterable[tuple[int, Amounts]], zone: tzinfo) -> Days:
    days = dict(pruned)
    for start, amounts in cycles:
        day = moment(start).astimezone(zone).date()
        days[day] = added([days.get(day, {}), amounts])
    return days


def day_rows(days: Days, columns: Sequence[str]) -> Iterator[Row]:
    if any(TOTAL_ONLY in amounts for amounts in days.values()):
        columns = (*columns, TOTAL_ONLY)
    yield "day", *columns
    for day, amounts in sorted(days.items()):
        yield day, *(text(amounts.get(name, 0)) for name in columns)
