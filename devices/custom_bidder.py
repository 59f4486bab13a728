"""A water heater that waits for cheap power. Copy it into the device's folder; see profiles/custom.toml."""

from decimal import Decimal

from tes_mqtt import Award, Bidder, BidRequest


class WaterHeater(Bidder):
    def __init__(self, kw: Decimal, max_price: Decimal) -> None:
        self.kw, self.max_price = kw, max_price

    def bid(self, request: BidRequest) -> list[Decimal]:
        kw = min(self.kw, request.max_quantity)
        return [kw if price <= self.max_price else Decimal(0) for price in request.prices]

    def on_price(self, award: Award) -> None:
        self.switch(on=award.quantity > 0)

    def on_no_price(self) -> None:
        self.switch(on=True)  # Without a market, the tank's own thermostat decides.

    def switch(self, on: bool) -> None:
        print("heater on" if on else "heater off")  # Drive your hardware here.
