"""A group on a broker connection, counting messages so that a virtual clock knows when all have arrived."""

import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Message, Publish, Role
from tes_mqtt.protocol.wire.stamp import Kind
from tes_mqtt.testbed.role_group import RoleGroup, addressee
from tes_mqtt.testbed.transport import Tap, tap_arrivals, tap_departures
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

# A broker with a short queue drops messages without a word. This much silence is taken for that.
PATIENCE_SECONDS = 10


class ConnectedGroup:
    def __init__(
        self, network: Network, endpoint: Endpoint, roles: Sequence[Role], tap: Tap | None = None
    ) -> None:
        self.group = RoleGroup(roles, self._send)
        self.received = 0
        self._sent: Counter[str | None] = Counter()  # By addressee.
        self._network = network
        self._manifest = roles[0].manifest
        self._tap = tap
        self._active_at = time.monotonic()
        self._connection = Connection(
            network,
            endpoint,
            f"{self._manifest.market}-{secrets.token_hex(4)}",
            self.group.subscriptions(),
            self._receive,
            on_denied=_denied,
            keepalive_seconds=3600,  # One large bid can keep a process from its socket for minutes.
            max_packet_bytes=max(self._manifest.max_bytes[Kind.SUM], 1 << 20) + 1024,
        )

    def wait_until_connected(self) -> None:
        self._connection.wait_until_connected()

    def catch_up(self, expected: int) -> tuple[int, Counter[str | None]]:
        """Take `expected` messages in all, and answer them. Returns the number lost, and whom it wrote to."""
        self._active_at = time.monotonic()
        while self.received < expected or not self._connection.is_idle:
            self.check_connection()
            self._network.poll()
            if time.monotonic() - self._active_at > PATIENCE_SECONDS:
                if not self._connection.is_idle:
                    raise UserError(f"the broker at {self._connection.endpoint.url} has stopped answering")
                break
        lost = max(expected - self.received, 0)
        self.received += lost
        sent, self._sent = self._sent, Counter()
        return lost, sent

    def check_connection(self) -> None:
        if self._connection.problem or not self._connection.is_connected:
            raise UserError(f"lost the broker at {self._connection.endpoint.url}: {self._connection.problem}")

    def _receive(self, messages: list[Message]) -> None:
        self.received += len(messages)
        self.group.deliver(tap_arrivals(self._tap, messages))
        self._active_at = time.monotonic()

    def _send(self, messages: Iterable[Publish]) -> None:
        self._connection.publish(self._counted(tap_departures(self._tap, messages)))

    def _counted(self, messages: Iterable[Publish]) -> Iterator[Publish]:
        for message in messages:
            self._sent[addressee(message.topic, self._manifest)] += 1
            self._active_at = time.monotonic()
            yield message


def _denied(topic: str, why: str) -> None:
    raise UserError(f"the broker refused a message on {topic}: {why}")
