"""Market time: how the coordinator keeps it, and how the others follow it without a wall clock."""

from datetime import UTC, datetime, timedelta

from tes_mqtt.crypto.signatures import VerifyKey
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect, Now

DEFAULT_HOLD_MS = 600_000
EARLIEST_PLAUSIBLE_MS = 1_735_689_600_000  # 2025. A board with no battery boots long before that.


def moment(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=milliseconds)


def retry_after(milliseconds: int, key: VerifyKey) -> int:
    """Under a slow key, a quick retry would take the processor from the very answer that it waits for."""
    return max(milliseconds, 2000 if key.is_slow else 1)


class KeptTime:
    """UTC while the wall clock runs smoothly, and monotonic time across a step of more than a cycle."""

    def __init__(self, cycle_ms: int, hold_ms: int, last_cycle: int | None) -> None:
        self._cycle_ms = cycle_ms
        self._hold_ms = hold_ms
        self._last_cycle = last_cycle
        self._offset: int | None = None  # Market time less monotonic time.
        self._guessed = False  # The wall clock was plainly wrong at start.
        self._was_synchronised = False
        self._step: tuple[int, int] | None = None  # The wall clock's new offset, and since when.

    def read(self, now: Now) -> tuple[int, list[Effect]]:
        wall = now.utc - now.monotonic
        if self._offset is None:
            self._offset = self._first_offset(now)
        difference = wall - self._offset
        alarms: list[Effect] = []
        if abs(difference) <= self._cycle_ms:
            self._offset, self._step = wall, None
            self._guessed = now.utc < EARLIEST_PLAUSIBLE_MS
            self._was_synchronised |= now.synchronised
        else:
            if self._step is None or abs(wall - self._step[0]) > self._cycle_ms:
                self._step = (wall, now.monotonic)
                alarms.append(_alarm(difference, "keeping to monotonic time"))
            first_good_time = self._guessed or (now.synchronised and not self._was_synchronised)
            # Never backwards: devices would refuse the lower cycles.
            if difference > 0 and (first_good_time or self._has_held(now)):
                self._offset, self._step = wall, None
                self._guessed = now.utc < EARLIEST_PLAUSIBLE_MS
                self._was_synchronised |= now.synchronised
                alarms.append(_alarm(difference, "adopting it"))
        return now.monotonic + self._offset, alarms

    def go_back(self, now: Now) -> bool:
        """Adopt a wall clock that has stayed behind. Only under a manifest marked as a rollback."""
        if self._step is None or not self._has_held(now) or now.utc < EARLIEST_PLAUSIBLE_MS:
            return False
        self._offset, self._step = now.utc - now.monotonic, None
        return True

    def to_monotonic(self, market_time: int) -> int:
        return 0 if self._offset is None else market_time - self._offset

    def _first_offset(self, now: Now) -> int:
        if self._last_cycle is not None and now.utc // self._cycle_ms < self._last_cycle - 1:
            self._guessed = True
            return (self._last_cycle + 1) * self._cycle_ms - now.monotonic
        return now.utc - now.monotonic

    def _has_held(self, now: Now) -> bool:
        return self._step is not None and now.monotonic - self._step[1] >= self._hold_ms


def _alarm(difference: int, action: str) -> Alarm:
    direction = "ahead of" if difference > 0 else "behind"
    return Alarm(
        AlarmCode.CLOCK_STEP,
        f"the wall clock is {abs(difference) // 1000:,} s {direction} market time; {action}",
    )


class FollowedTime:
    """A lower bound on market time, from the times in the coordinator's messages.

    A message can only be late, so the earliest-looking ones are believed. A message that was held back
    then shows as old, whatever the local wall clock says.
    """

    def __init__(self) -> None:
        self._offset: int | None = None
        self._cycle = -1
        self._doubt: tuple[int, int] | None = None

    def observe(self, cycle: int, sent: int, now: Now, cycle_ms: int) -> None:
        offset, tolerance = sent - now.monotonic, cycle_ms // 10
        if self._offset is None or offset > self._offset:
            self._believe(cycle, offset)
        elif offset >= self._offset - tolerance:
            if cycle != self._cycle:  # Once a cycle, so that drift between the clocks cannot build up.
                self._believe(cycle, offset)
        elif self._doubt and self._doubt[0] < cycle and abs(offset - self._doubt[1]) <= tolerance:
            # Two cycles in a row equally late: the coordinator's clock has moved back.
            self._believe(cycle, offset)
        elif self._doubt is None or self._doubt[0] != cycle or offset > self._doubt[1]:
            self._doubt = (cycle, offset)

    def read(self, now: Now) -> int:
        return 0 if self._offset is None else now.monotonic + self._offset

    def to_monotonic(self, market_time: int) -> int:
        return market_time - (self._offset or 0)

    def _believe(self, cycle: int, offset: int) -> None:
        self._offset, self._cycle, self._doubt = offset, cycle, None
