"""Whole cycles in memory, with the real roles, timing each role's share."""

from collections.abc import Iterable
from functools import partial
from itertools import islice
from statistics import median
from typing import NamedTuple

from tes_mqtt.bench.sample import sample_curve, sample_terms
from tes_mqtt.bench.timing import timed
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.aggregator.role import Aggregator
from tes_mqtt.protocol.coordinator.role import Coordinator
from tes_mqtt.protocol.device.role import Device, full_blinding
from tes_mqtt.protocol.device.shared_table import SharedTable
from tes_mqtt.protocol.documents.new_market import NewMarket
from tes_mqtt.protocol.effects import Effect, Message, Now, Role, messages_in
from tes_mqtt.testbed.plain import plain_clearing
from tes_mqtt.transport.mqtt import BATCH

_TIMED_DEVICES = 3  # These blind as a real device does. The rest only make up the numbers, from a table.


class Costs(NamedTuple):
    """CPU seconds."""

    device_blinding: float  # For one bid, while idle.
    device_bid: float  # From curve to bytes.
    device_price: float
    aggregator_per_bid: float  # With its share of the cycle's `open` and sum.
    coordinator_per_cycle: float  # From the sum's bytes to the outcome.
    coordinator_per_price: float


class Rehearsal:
    def __init__(self, new_market: NewMarket) -> None:
        manifest, roster, root = new_market.manifest, new_market.roster, new_market.manifest.body.root
        self.bid = self.price = Message("", b"")  # The last of each.
        self._rules = manifest.rules
        self._cycle = 6_000_000  # As many digits as a real one.
        terms = sample_terms(len(new_market.devices))
        self._coordinator = Coordinator(new_market.coordinator, manifest, roster, lambda _: terms)
        self._aggregator = Aggregator(root, new_market.aggregators[root], manifest, roster)
        table = SharedTable(len(new_market.devices))
        self._devices = [
            Device(
                name, Side.DEMAND, root, key, manifest, None, full_blinding if at < _TIMED_DEVICES else table
            )
            for at, (name, key) in enumerate(new_market.devices.items())
        ]
        self._curves = {name: sample_curve(name) for name in new_market.devices}
        index = plain_clearing(self._rules.grid, self._curves.values(), terms).index
        assert index is not None
        self._plain_price = self._rules.grid.price(index)

    def run_cycle(self) -> Costs:
        self._cycle += 1
        now = Now(self._cycle * self._rules.cycle_ms, self._cycle * self._rules.cycle_ms)
        sampled, count = self._devices[:_TIMED_DEVICES], len(self._devices)
        blinding = [timed(partial(_prepare, device))[1] for device in sampled]
        opening = list(messages_in(self._coordinator.tick(now)))
        bids, bidding = list[Message](), []
        for device in self._devices:
            _deliver(device, opening, now)
            effects, seconds = timed(partial(device.submit, self._cycle, self._curves[device.name], now))
            bids += messages_in(effects)
            bidding.append(seconds)
        summed, aggregating = timed(
            lambda: _deliver(self._aggregator, opening, now) + _deliver(self._aggregator, bids, now)
        )
        decided, deciding = timed(lambda: _deliver(self._coordinator, messages_in(summed), now))
        if self._rules.proofs:
            verdict, judging = timed(lambda: _deliver(self._aggregator, messages_in(decided), now))
            decided, concluding = timed(lambda: _deliver(self._coordinator, messages_in(verdict), now))
            aggregating, deciding = aggregating + judging, deciding + concluding
        prices, signing = timed(lambda: {each.topic.split("/")[3]: each for each in messages_in(decided)})
        checking = [timed(partial(device.receive, prices[device.name], now))[1] for device in sampled]
        for device in sampled:
            award = device.award
            if not award or (award.cycle, award.price, award.counted) != (
                self._cycle,
                self._plain_price,
                True,
            ):
                raise AssertionError("the measured market did not give the plain answer")
        self.bid, self.price = bids[-1], prices[self._devices[-1].name]
        return Costs(
            device_blinding=median(blinding),
            device_bid=median(bidding[:_TIMED_DEVICES]),
            device_price=median(checking),
            aggregator_per_bid=aggregating / count,
            coordinator_per_cycle=deciding,
            coordinator_per_price=signing / count,
        )


def _deliver(role: Role, messages: Iterable[Message], now: Now) -> list[Effect]:
    """In batches, as a busy connection hands them over."""
    effects, waiting = list[Effect](), iter(messages)
    while batch := list(islice(waiting, BATCH)):
        effects += role.receive_all(batch, now)
    return effects


def _prepare(device: Device) -> None:
    while device.prepare():
        pass
