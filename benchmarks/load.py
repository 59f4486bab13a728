"""The load generator: a process of real `Device` roles on the real clock, without ledgers."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from multiprocessing.connection import Connection as Pipe

from tes_mqtt.bench.sample import sample_curve
from tes_mqtt.protocol.device.role import Device
from tes_mqtt.protocol.effects import Alarm, BidWanted, Effect, Message, PriceChanged, Publish, Refused
from tes_mqtt.runtime import clock
from tes_mqtt.testbed.fleet import FleetPlan
from tes_mqtt.testbed.role_group import GROUP, addressee
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

_DIALLED_AT_ONCE = 50
_CONNECT_SECONDS = 60


@dataclass
class Heard:
    """What a process's devices did in the cycle. Times are UTC seconds."""

    bids: int = 0  # Resent ones included.
    bid_bytes: int = 0
    last_bid_at: float = 0
    last_price_at: float = 0
    awards: Counter[tuple[int, Decimal, bool]] = field(default_factory=Counter)  # Cycle, price, counted.
    faults: Counter[str] = field(default_factory=Counter)


class Line:
    """One connection, and the devices that share it."""

    def __init__(self, network: Network, endpoint: Endpoint, devices: list[Device], heard: Heard) -> None:
        self._devices = {device.name: device for device in devices}
        self._manifest = devices[0].manifest
        self._heard = heard
        self.connection = Connection(
            network,
            endpoint,
            devices[0].name,
            list(dict.fromkeys(topic for device in devices for topic in device.subscriptions())),
            lambda messages: self.connection.publish(self._answers(messages)),
            on_lost=lambda problem: heard.faults.update([problem]),
            keepalive_seconds=600,
        )

    def _answers(self, messages: list[Message]) -> Iterator[Publish]:
        """Lazy, so that bids are made as fast as the broker takes them and the lines take turns."""
        for message in messages:
            name = addressee(message.topic, self._manifest)
            receivers = iter([self._devices[name]] if name else self._devices.values())
            while group := list(islice(receivers, GROUP)):
                answers = [(device, device.receive(message, clock.now())) for device in group]
                yield from [bid for device, effects in answers for bid in self._apply(device, effects)]

    def _apply(self, device: Device, effects: Iterable[Effect]) -> Iterator[Publish]:
        heard = self._heard
        for effect in effects:
            if isinstance(effect, BidWanted):
                curve = sample_curve(device.name)
                yield from self._apply(device, device.submit(effect.request.cycle, curve, clock.now()))
            elif isinstance(effect, Publish):
                heard.bids += 1
                heard.bid_bytes, heard.last_bid_at = len(effect.payload), time.time()
                yield effect
            elif isinstance(effect, PriceChanged) and (award := effect.award):
                heard.awards[award.cycle, award.price, award.counted] += 1
                heard.last_price_at = time.time()
            elif isinstance(effect, Refused):
                heard.faults[effect.reason] += 1
            elif isinstance(effect, Alarm):
                heard.faults[effect.code] += 1


def generate_load(pipe: Pipe, endpoint: Endpoint, plan: FleetPlan, per_connection: int) -> None:
    """Says when it is connected, is told when the cycle ends, and answers with what it heard."""
    devices, heard = plan.build(), Heard()
    with Network() as network:
        for number, at in enumerate(range(0, len(devices), per_connection), 1):
            line = Line(network, endpoint, devices[at : at + per_connection], heard)
            if number % _DIALLED_AT_ONCE == 0:
                line.connection.wait_until_connected(_CONNECT_SECONDS)
        for member in list(network.members):
            assert isinstance(member, Connection)
            member.wait_until_connected(_CONNECT_SECONDS)
        pipe.send(None)
        network.run_until(pipe.poll, 3600)
        network.run_until(lambda: heard.awards.total() == len(devices), pipe.recv() - time.time())
        pipe.send(heard)
        pipe.recv()  # Stay until the parent has read this process's CPU time.
