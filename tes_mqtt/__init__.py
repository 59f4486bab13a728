"""A private electricity market over MQTT.

The names in `__all__`, and the pytest fixture in `tes_mqtt.testing`, are the public API. Every other
module is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Award, Bidder, BidRequest, Outdoor
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PriceGrid

if TYPE_CHECKING:
    from tes_mqtt.api import Feeder, Market, Result, clear

__all__ = [
    "Award",
    "BidRequest",
    "Bidder",
    "Feeder",
    "Market",
    "Outdoor",
    "PriceGrid",
    "Result",
    "Side",
    "Status",
    "UserError",
    "clear",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # On first use, so that a device and `--help` do not load the simulator.
        if name in __all__:
            return getattr(import_module("tes_mqtt.api"), name)
        raise AttributeError(f"module 'tes_mqtt' has no attribute {name!r}")
