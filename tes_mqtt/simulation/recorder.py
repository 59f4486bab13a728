"""Gives a simulation the monitor and ledger that a live coordinator has, for the dashboard to read."""

import time
from collections import deque
from math import inf
from pathlib import Path
from statistics import median_high

from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.effects import Alarm, Refused, Save
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.protocol.wire.stamp import COORDINATOR
from tes_mqtt.runtime.monitor import Monitor
from tes_mqtt.storage.ledger import Ledger


class Recorder:
    def __init__(self, manifest: Manifest, ledger: Path, speed: float | None = None) -> None:
        """`speed` is the one asked for. The real one is measured, since a machine may not keep up."""
        self.monitor = Monitor("coordinator", COORDINATOR, manifest)
        self.monitor.is_connected = self.monitor.is_simulated = True
        self.monitor.speed = speed or 1
        self._top_speed = speed or inf
        self._ledger = Ledger(ledger, spare_disk=True)
        self._ended_at: float | None = None
        self._cycle_seconds: deque[float] = deque(maxlen=3)

    def observe(self, name: str, notice: Refused | Alarm | Save) -> None:
        # An aggregator's refusals arrive in its signed sums, as they do in a live market.
        if name in self.monitor.manifest.body.aggregators:
            return
        if isinstance(notice, Save):
            self._ledger.save(notice.records)
            if any(isinstance(record, Outcome) for record in notice.records):
                self._measure_speed()
        self.monitor.observe(notice, None if name == COORDINATOR else "device")

    def close(self) -> None:
        self._ledger.close()

    def _measure_speed(self) -> None:
        before, self._ended_at = self._ended_at, time.monotonic()
        if before is not None:
            self._cycle_seconds.append(self._ended_at - before)
            measured = self.monitor.manifest.rules.cycle_ms / 1000 / median_high(self._cycle_seconds)
            self.monitor.speed = min(measured, self._top_speed)
