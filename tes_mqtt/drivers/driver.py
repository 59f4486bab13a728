"""What a home asks of each real appliance, and of the table that describes it.

A new appliance is one file with an `ApplianceTable`, and one field of `HomeSettings`.
"""

from abc import abstractmethod
from enum import Enum, auto
from pathlib import Path
from typing import ClassVar

from tes_mqtt.appliances.settings import ApplianceSettings, Priced
from tes_mqtt.findings import Finding
from tes_mqtt.market.curves import Side
from tes_mqtt.runtime.bounded_bidder import BoundedBidder
from tes_mqtt.settings.fields import key


class Lever(Enum):
    """How a home can use an appliance to keep to its award, in the order that `balanced` takes them."""

    STORE = auto()
    PUT_OFF = auto()
    CURTAIL = auto()


class Driver(BoundedBidder):
    """Nothing is connected or switched until its `start`."""

    side = Side.DEMAND
    lever: Lever | None = None  # None follows the price alone, whatever quantity it is awarded.
    waits_by: Priced | None = None  # Its owner's prices, if its plan puts off a load.
    power_kw: float | None = None  # What it draws at this moment, if that is known. Any thread may read it.
    has_bid = False  # Its home sets these two, for the meter: whether it is part of the last bid,
    share_kw = 0.0  # and what it was last awarded.

    @abstractmethod
    def check(self) -> list[Finding]:
        """Listens or reads once, and switches nothing."""


RIDE_THROUGH_HELP = "Whether the home eases back from its last price in an outage, or lets go at once."


class ApplianceTable(ApplianceSettings):
    CAN_WAIT: ClassVar[bool] = False  # Whether its plan puts off a load.

    ride_through: bool = key(RIDE_THROUGH_HELP, True)

    @property
    @abstractmethod
    def is_real(self) -> bool:
        """Whether the table says how to reach the appliance. Otherwise it is simulated."""

    @abstractmethod
    def driver(self, folder: Path) -> Driver:
        """Asked only of a real appliance. `folder` is the device's own."""
