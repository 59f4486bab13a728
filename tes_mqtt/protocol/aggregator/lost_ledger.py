"""Which cycles an aggregator that has lost its ledger may already have summed."""

from tes_mqtt.protocol.effects import Now
from tes_mqtt.protocol.timekeeping import EARLIEST_PLAUSIBLE_MS


class LostLedger:
    """Recorded bids could be replayed to it, and a second sum without one of them would expose that one."""

    def __init__(self, cycle_ms: int) -> None:
        self._cycle_ms = cycle_ms
        self._started: int | None = None  # Monotonic.
        self._first_cycle: int | None = None

    def note_start(self, now: Now) -> int:
        if self._started is None:
            self._started = now.monotonic
        return self._started

    def may_have_summed(self, cycle: int, now: Now) -> bool:
        if self._first_cycle is None:
            self._first_cycle = cycle  # Whatever the wall clock says, since it may be a little slow.
        # Dated by the wall clock as it is now, which may have been put right since.
        started = now.utc - (now.monotonic - self.note_start(now))
        return (
            started < EARLIEST_PLAUSIBLE_MS
            or cycle <= started // self._cycle_ms
            or cycle == self._first_cycle
        )
