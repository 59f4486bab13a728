"""A command that has no owner's value, only a safe one. No I/O: `now` is monotonic seconds."""

from abc import abstractmethod
from math import inf

from tes_mqtt.drivers.channels import payloads
from tes_mqtt.drivers.channels.control import Control
from tes_mqtt.drivers.channels.readings import Readings
from tes_mqtt.drivers.channels.settings import Channel
from tes_mqtt.market.bidding import Award
from tes_mqtt.protocol.effects import Publish

_REPEAT_SECONDS = 20  # Inverters commonly drop a command that is not renewed within a minute.
_SAFE_REPEATS = 3


class StandingOrder:
    """Repeats a command while it holds. The safe one is repeated only briefly, to leave the owner free."""

    def __init__(self, channel: Channel, safe: float | str) -> None:
        self.safe = payloads.command(channel, safe)
        self._channel = channel
        self._last: Publish | None = None
        self._sent_at = -inf
        self._times = 0

    def decide(self, wanted: float | str | None, is_reachable: bool, now: float) -> list[Publish]:
        """`wanted` is None for the safe value, which is also tried on an appliance that seems to be away."""
        message = self.safe if wanted is None else payloads.command(self._channel, wanted)
        if message != self._last:
            self._last, self._times = message, 0
        elif not is_reachable:
            self._times = 0  # It may miss anything now, so it is told again once it is back.
            return []
        elif (self._times and now - self._sent_at < _REPEAT_SECONDS) or (
            message == self.safe and self._times >= _SAFE_REPEATS
        ):
            return []
        self._sent_at, self._times = now, self._times + 1
        return [message]


class OrderControl(Control):
    """An appliance that takes one standing order, on the channel `command`."""

    def __init__(self, readings: Readings, safe: float | str) -> None:
        self.readings = readings
        self._order = StandingOrder(readings.source.channels["command"], safe)
        self.will = self._order.safe

    @abstractmethod
    def wanted(self, award: Award, now: float) -> float | None:
        """None for the safe value. Asked only while every reading is believed."""

    def decide(self, now: float) -> list[Publish]:
        is_informed = self.readings.first_lack(now) is None
        wanted = self.wanted(self.award, now) if self.award and is_informed else None
        return self._order.decide(wanted, self.readings.is_reachable, now)

    def leave(self, now: float) -> list[Publish]:
        return [self._order.safe]
