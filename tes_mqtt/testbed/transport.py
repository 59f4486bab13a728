"""How a testbed's messages travel, and the simplest way: a queue in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from tes_mqtt.market.curves import Curve
from tes_mqtt.protocol.effects import Message, Publish, Role
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind, kind_of_topic
from tes_mqtt.testbed.fleet import FleetPlan
from tes_mqtt.testbed.role_group import Happenings, RoleGroup, addressee

# Sits on the links. It is shown each bid, sum and price, and returns what arrives in its place.
Tap = Callable[[Message], list[Message]]


class Transport(Protocol):
    def step(self, milliseconds: int, curves: Mapping[str, Curve] | None) -> list[Happenings]:
        """Move every clock, run what falls due, and return once no message is under way."""

    def close(self) -> None: ...


def tap_arrivals(tap: Tap | None, messages: list[Message]) -> list[Message]:
    """Bids and sums are tapped as they reach a server."""
    if tap is None:
        return messages
    tapped = (Kind.BID, Kind.SUM)
    return [
        each for sent in messages for each in (tap(sent) if kind_of_topic(sent.topic) in tapped else [sent])
    ]


def tap_departures(tap: Tap | None, messages: Iterable[Publish]) -> Iterator[Publish]:
    """Prices are tapped as they leave the coordinator, since the devices may be in other processes."""
    for sent in messages:
        if tap and kind_of_topic(sent.topic) is Kind.PRICE:
            for each in tap(Message(sent.topic, sent.payload)):
                yield sent._replace(topic=each.topic, payload=each.payload)
        else:
            yield sent


class InMemory:
    def __init__(self, servers: Sequence[Role], fleet: FleetPlan, tap: Tap | None) -> None:
        self._tap = tap
        self._manifest = servers[0].manifest
        self._queue: deque[Publish] = deque()
        self._groups = [
            *(RoleGroup([server], self._send) for server in servers),
            RoleGroup(fleet.build(), self._send),
        ]
        self._group_of = {name: group for group in self._groups for name in group.roles}

    def step(self, milliseconds: int, curves: Mapping[str, Curve] | None) -> list[Happenings]:
        for group in self._groups:
            group.set_time(milliseconds, curves)
            group.tick()
        while self._queue:
            sent = self._queue.popleft()
            name = addressee(sent.topic, self._manifest)
            everyone = (group for group in self._groups if COORDINATOR not in group.roles)
            for group in [self._group_of[name]] if name else everyone:
                group.deliver(tap_arrivals(self._tap, [Message(sent.topic, sent.payload)]))
        return [group.happenings() for group in self._groups]

    def close(self) -> None:
        pass

    def _send(self, messages: Iterable[Publish]) -> None:
        self._queue.extend(tap_departures(self._tap, messages))
