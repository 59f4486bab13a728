"""Prices that each hold for an interval, and how those intervals follow from a file's times."""

from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from itertools import groupby, pairwise

from tes_mqtt.inputs.series import Prices, epoch_seconds
from tes_mqtt.inputs.tables.dates import DAY
from tes_mqtt.inputs.tables.times import instant, show_zoned
from tes_mqtt.inputs.text import fault

HOUR = 3600
_GAP_STEPS = 1.9  # A longer wait than this has lost a row; a shorter one is an off-grid stamp.
_NEW_STEP_ROWS = 4  # So many equal waits in a row mean that the resolution has changed.


@dataclass(frozen=True)
class Intervals:
    starts: Sequence[int]  # Ascending.
    ends: Sequence[int]
    prices: Sequence[Decimal | None]


class PriceSeries(Prices):
    def __init__(self, source: str, intervals: Intervals, zone: tzinfo, *, daily: bool, about: str) -> None:
        self._source, self._intervals, self._clock = source, intervals, zone
        self.zone, self.span, self._extent = zone, None, "repeated daily"
        if not daily:
            priced = [index for index, price in enumerate(intervals.prices) if price is not None]
            start, end = intervals.starts[priced[0]], intervals.ends[priced[-1]]
            self.span = instant(start), instant(end)
            self._extent = f"{show_zoned(start, zone)} to {show_zoned(end, zone)}"
        self.description = f"{about}, {self._extent}"

    def at(self, when: datetime) -> Decimal:
        position = second = epoch_seconds(when)
        intervals = self._intervals
        if self.span is None:
            local = when.astimezone(self._clock)
            position = local.hour * HOUR + local.minute * 60 + local.second
            position = intervals.starts[0] + (position - intervals.starts[0]) % DAY
        index = bisect_right(intervals.starts, position) - 1
        if index >= 0 and position < intervals.ends[index] and (price := intervals.prices[index]) is not None:
            return price
        outside = self.span and not self.span[0] <= instant(second) < self.span[1]
        cause = f"the file covers {self._extent}" if outside else "the file has a gap there"
        raise fault(self._source, None, f"no price for {show_zoned(second, self._clock)}: {cause}")


def usual_step(stamps: Sequence[int], *, regular: bool) -> int | None:
    """The time between rows, or None for a list of changes such as a tariff's, which can have no gaps."""
    waits = Counter(b - a for a, b in pairwise(stamps))
    if not waits:
        return None
    step = min(waits, key=lambda wait: (-waits[wait], wait))
    share = waits[step] / waits.total()
    steady = (step <= HOUR and share >= 0.5) or (waits[step] >= 3 and share >= 0.75)
    return step if regular or steady or max(waits) <= HOUR else None


def durations(stamps: Sequence[int], step: int | None) -> Sequence[int]:
    """How long each price holds: until the next stamp, but for only one step where rows are missing."""
    waits = array("q", (abs(b - a) for a, b in pairwise(stamps)))
    if step is None:
        return waits + array("q", [waits[-1] if waits else HOUR])
    held = array("q")
    for wait, run in groupby(waits):
        count = sum(1 for _ in run)
        if count >= _NEW_STEP_ROWS and wait <= max(step, HOUR):
            step = wait
        held.extend([wait if wait < _GAP_STEPS * step else step] * count)
    held.append(step)
    return held
