"""Orders from books that have no side column: signed quantities, and cumulative curves."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

from tes_mqtt.inputs.columns.header import Header
from tes_mqtt.inputs.text import listed
from tes_mqtt.market.curves import Order, Side
from tes_mqtt.market.numbers import EXACT

Entry = tuple[int, Side, Order]  # With the index of its row.


def by_sign(header: Header, orders: Sequence[Order], *, minus_buys: bool | None) -> Iterator[Entry]:
    """Publishers differ on which sign buys. Minus is assumed, unless that has buyers bid below sellers."""
    if minus_buys is None:
        minus, plus = ([order.price for order in orders if order.quantity * sign > 0] for sign in (-1, 1))
        if not (minus and plus):
            cause = f"no side column among {listed(header.cells)}"
            raise header.table.fault(header.line, f"{cause}; give --columns side=COLUMN")
        if sum(minus) / len(minus) < sum(plus) / len(plus):
            cause = "the sign of the quantity seems to give the side, but which sign buys is unclear"
            raise header.table.fault(None, f"{cause}; give --columns buy=+ or --columns buy=-")
    for row, order in enumerate(orders):
        side = Side.DEMAND if (order.quantity < 0) == (minus_buys is not False) else Side.SUPPLY
        yield row, side, Order(order.price, order.quantity.copy_abs())


def steps(side: Side, prices: Iterable[Decimal], totals: Iterable[Decimal]) -> Iterator[Entry]:
    """What a curve gains at each price. Where it turns back, the quantity is negative."""
    highest: dict[Decimal, tuple[Decimal, int]] = {}  # A step may be drawn as two rows with one price.
    for row, (price, total) in enumerate(zip(prices, totals, strict=True)):
        highest[price] = max(highest.get(price, (total, row)), (total, row))
    before = Decimal(0)
    for price, (total, row) in sorted(highest.items(), reverse=side is Side.DEMAND):
        yield row, side, Order(price, EXACT.subtract(total, before))
        before = total
