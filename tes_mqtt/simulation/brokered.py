"""A testbed's messages through a real broker: the servers in this process, the devices in workers."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

from tes_mqtt.market.curves import Curve
from tes_mqtt.protocol.effects import Role
from tes_mqtt.protocol.stamp import COORDINATOR
from tes_mqtt.runtime.endpoint import Endpoint
from tes_mqtt.runtime.network import Network
from tes_mqtt.simulation.fleet import FleetPlan
from tes_mqtt.simulation.host import Happenings
from tes_mqtt.simulation.station import Station
from tes_mqtt.simulation.transport import Tap
from tes_mqtt.simulation.worker import Worker

log = logging.getLogger("tes_mqtt")


class Brokered:
    def __init__(
        self, endpoint: Endpoint, servers: Sequence[Role], fleets: Sequence[FleetPlan], tap: Tap | None
    ) -> None:
        with ExitStack() as stack:
            self.network = stack.enter_context(Network())
            self._stations = [Station(self.network, endpoint, [server], tap) for server in servers]
            for station in self._stations:
                station.wait_until_connected()
            self._workers = [
                stack.enter_context(closing(Worker(self.network, endpoint, plan))) for plan in fleets
            ]
            for worker in self._workers:
                worker.start()
            for worker in self._workers:
                worker.answer()
            self._stack = stack.pop_all()
        self._party_of: dict[str, Station | Worker] = {}
        for station in self._stations:
            self._party_of |= dict.fromkeys(station.host.roles, station)
        for worker in self._workers:
            self._party_of |= dict.fromkeys(worker.names, worker)
        self._followers = set(self._party_of.values()) - {self._party_of[COORDINATOR]}
        self._expected: Counter[Station | Worker] = Counter()

    def step(self, milliseconds: int, curves: Mapping[str, Curve] | None) -> list[Happenings]:
        for worker in self._workers:
            share = (
                None if curves is None else {name: curves[name] for name in worker.names if name in curves}
            )
            worker.tell("set_time", milliseconds, share)
        for worker in self._workers:
            worker.answer()
        for station in self._stations:
            station.host.set_time(milliseconds)
            station.host.tick()
        while self._catch_up():
            pass
        for worker in self._workers:
            worker.tell("happenings")
        return [worker.answer() for worker in self._workers] + [
            each.host.happenings() for each in self._stations
        ]

    def close(self) -> None:
        self._stack.close()

    def _catch_up(self) -> bool:
        """Have everyone take all that was sent to them. Says whether that made anyone send more."""
        before = self._expected.total()
        for station in self._stations:
            self._count(*station.catch_up(self._expected[station]))
        for worker in self._workers:
            worker.tell("catch_up", self._expected[worker])
        for worker in self._workers:
            self._count(*worker.answer())
        return self._expected.total() > before

    def _count(self, lost: int, sent: Counter[str | None]) -> None:
        if lost:
            log.warning(f"the broker lost {lost:,} messages; on Mosquitto, raise max_queued_messages")
        for name, count in sent.items():
            for party in [self._party_of[name]] if name else self._followers:
                self._expected[party] += count
