"""An order book, and the price grid that suits it."""

from dataclasses import dataclass
from decimal import Decimal
from math import gcd

from tes_mqtt.inputs.text import fault
from tes_mqtt.market.curves import Order, Side
from tes_mqtt.market.grid import MAX_POINTS, PriceGrid
from tes_mqtt.market.numbers import EXACT, MAX_DECIMALS, decimals_needed, plain, to_decimal, to_units


@dataclass(frozen=True)
class OrderBook:
    source: str
    curves: dict[tuple[str, Side], list[Order]]  # By bidder and side, in the file's order.
    decimals: int  # What the quantities need.
    price_unit: str | None
    quantity_unit: str | None
    notes: tuple[str, ...] = ()  # What was assumed or left out.
    warnings: tuple[str, ...] = ()

    def grid(
        self, minimum: Decimal | None = None, maximum: Decimal | None = None, step: Decimal | None = None
    ) -> PriceGrid:
        """Whatever is not given is chosen so that every price of the book lies on the grid."""
        prices = {order.price for orders in self.curves.values() for order in orders}
        try:
            ends = {to_decimal(end) for end in (minimum, maximum) if end is not None}
            low = min(prices | ends) if minimum is None else minimum
            high = max(prices | ends) if maximum is None else maximum
            if step is None:
                step = _common_step({low, high} | {price for price in prices if low < price < high})
            if to_decimal(step) > 0 and high - low > step * (MAX_POINTS - 1):
                span = f"prices from {plain(low)} to {plain(high)} in steps of {plain(step)}"
                cause = f"{span} need more than the limit of {MAX_POINTS:,} grid points"
                raise fault(self.source, None, f"{cause}; choose a larger --price-step")
            return PriceGrid.between(low, high, step)
        except ValueError as error:
            raise fault(self.source, None, f"no price grid can be made: {error}") from None


def _common_step(prices: set[Decimal]) -> Decimal:
    decimals = min(max(map(decimals_needed, prices)), MAX_DECIMALS)
    lowest, *others = sorted(to_units(price, decimals) for price in prices)
    return Decimal(gcd(*(other - lowest for other in others)) or 1).scaleb(-decimals, EXACT)
