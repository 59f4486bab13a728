"""What a driver decides, apart from the connection that carries it. `now` is monotonic seconds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from tes_mqtt.appliances.house.building import Floats
from tes_mqtt.drivers.channels.owed_file import OwedFile
from tes_mqtt.drivers.channels.readings import Readings
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.bounded_bidder import Finding
from tes_mqtt.protocol.effects import Message, Publish


class Control(ABC):
    readings: Readings
    award: Award | None = None  # The one in force.
    files: Sequence[OwedFile[Any]] = ()
    will: Publish | None = None  # The broker sends this if the device dies.

    def hear(self, message: Message, now: float) -> None:
        self.readings.hear(message, now)

    def follow(self, award: Award | None) -> None:
        self.award = award

    def lack(self, now: float) -> str | None:
        """Why there can be no bid."""
        return self.readings.first_lack(now)

    def questions(self) -> list[Publish]:
        """What makes the appliance report. They change nothing."""
        return []

    def advice(self, now: float) -> list[Finding]:
        """For `doctor`, beyond whether each channel speaks."""
        return []

    @abstractmethod
    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        """The load at each of the request's prices. Asked only while nothing is lacking."""

    @abstractmethod
    def decide(self, now: float) -> list[Publish]:
        """Called about once a second, and after each message, even while the broker is away."""

    @abstractmethod
    def leave(self, now: float) -> list[Publish]:
        """The commands that put the appliance in its safe state."""

    @property
    def has_left(self) -> bool:
        """Whether the appliance has confirmed those, as far as it can."""
        return True


def prices_of(request: BidRequest) -> Floats:
    return np.array(request.prices, dtype=float)


def seconds_of(cycle: BidRequest | Award) -> float:
    return (cycle.end - cycle.start).total_seconds()
