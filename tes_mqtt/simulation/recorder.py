"""Gives a simulation the monitor and ledger that a live coordinator has, for the dashboard to read."""

from pathlib import Path

from tes_mqtt.protocol.effects import Alarm, Refused, Save
from tes_mqtt.protocol.manifest import Manifest
from tes_mqtt.protocol.records import CoordinatorState
from tes_mqtt.protocol.stamp import COORDINATOR
from tes_mqtt.runtime.ledger import Ledger
from tes_mqtt.runtime.monitor import Monitor


class Recorder:
    def __init__(self, manifest: Manifest, ledger: Path) -> None:
        self.monitor = Monitor("coordinator", COORDINATOR, manifest)
        self.monitor.is_connected = True
        self._ledger = Ledger(ledger, spare_disk=True)

    def observe(self, name: str, notice: Refused | Alarm | Save) -> None:
        # An aggregator's refusals arrive in its signed sums, as they do in a live market.
        if name in self.monitor.manifest.body.aggregators:
            return
        if isinstance(notice, Save):
            self._ledger.save(notice.records)
            if any(isinstance(record, CoordinatorState) and not record.decision for record in notice.records):
                self.monitor.cycle_began(self.monitor.manifest)
        self.monitor.observe(notice)

    def close(self) -> None:
        self._ledger.close()
