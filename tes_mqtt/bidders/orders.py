"""A fixed table of orders, bid again in every cycle on the device's side."""

from typing import Literal

from pydantic import Field

from tes_mqtt.bidders.suppliers import Amount, Price
from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.market.bidding import BidRequest
from tes_mqtt.market.bounded_bidder import BoundedBidder
from tes_mqtt.market.curves import Curve, Order


class OrderSettings(Settings):
    price: Price
    quantity: Amount


class OrdersSettings(Settings):
    kind: Literal["orders"] = "orders"
    orders: tuple[OrderSettings, ...] = Field(min_length=1)


class FixedOrders(BoundedBidder):
    def __init__(self, settings: OrdersSettings) -> None:
        self._orders = [Order(order.price, order.quantity) for order in settings.orders]

    def units(self, request: BidRequest) -> tuple[int, ...]:
        return Curve.from_orders(request.side, self._orders, request.grid, request.decimals).units
