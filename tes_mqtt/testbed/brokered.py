"""A testbed's messages through a real broker: the servers in this process, the devices in workers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

from tes_mqtt.logs import log
from tes_mqtt.market.curves import Curve
from tes_mqtt.protocol.effects import Role
from tes_mqtt.protocol.wire.stamp import COORDINATOR
from tes_mqtt.testbed.connected_group import ConnectedGroup
from tes_mqtt.testbed.fleet import FleetPlan
from tes_mqtt.testbed.role_group import Happenings
from tes_mqtt.testbed.transport import Tap
from tes_mqtt.testbed.worker import Worker
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.network import Network


class Brokered:
    def __init__(
        self, endpoint: Endpoint, servers: Sequence[Role], fleets: Sequence[FleetPlan], tap: Tap | None
    ) -> None:
        with ExitStack() as stack:
            self.network = stack.enter_context(Network())
            self._links = [ConnectedGroup(self.network, endpoint, [server], tap) for server in servers]
            for link in self._links:
                link.wait_until_connected()
            self._workers = [
                stack.enter_context(closing(Worker(self.network, endpoint, plan))) for plan in fleets
            ]
            for worker in self._workers:
                worker.start()
            for worker in self._workers:
                worker.answer()
            self._stack = stack.pop_all()
        self._party_of: dict[str, ConnectedGroup | Worker] = {}
        for link in self._links:
            self._party_of |= dict.fromkeys(link.group.roles, link)
        for worker in self._workers:
            self._party_of |= dict.fromkeys(worker.names, worker)
        self._followers = set(self._party_of.values()) - {self._party_of[COORDINATOR]}
        self._expected: Counter[ConnectedGroup | Worker] = Counter()

    def step(self, milliseconds: int, curves: Mapping[str, Curve] | None) -> list[Happenings]:
        for worker in self._workers:
            share = (
                None if curves is None else {name: curves[name] for name in worker.names if name in curves}
            )
            worker.tell("set_time", milliseconds, share)
        for worker in self._workers:
            worker.answer()
        for link in self._links:
            link.group.set_time(milliseconds)
            link.group.tick()
        while self._catch_up():
            pass
        for worker in self._workers:
            worker.tell("happenings")
        return [worker.answer() for worker in self._workers] + [
            each.group.happenings() for each in self._links
        ]

    def close(self) -> None:
        self._stack.close()

    def _catch_up(self) -> bool:
        """Have everyone take all that was sent to them. Says whether that made anyone send more."""
        before = self._expected.total()
        for link in self._links:
            self._count(*link.catch_up(self._expected[link]))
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
