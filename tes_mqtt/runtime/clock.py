"""The machine's clocks."""

import ctypes
import sys
import time

from tes_mqtt.protocol.effects import Now

# CLOCK_BOOTTIME goes on through a suspend, so a price expires on a machine that slept.
_STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_TIME_ERROR = 5
_TIMEX_BYTES = 512  # More than any `struct timex`. All zero, it only asks.
_adjtimex = ctypes.CDLL(None).adjtimex if sys.platform == "linux" else None


def now(*, synchronised: bool = False) -> Now:
    return Now(time.clock_gettime_ns(_STEADY_CLOCK) // 10**6, time.time_ns() // 10**6, synchronised)


def is_synchronised() -> bool:
    """Whether the kernel says that NTP is disciplining the wall clock."""
    return _adjtimex is not None and 0 <= _adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) < _TIME_ERROR
