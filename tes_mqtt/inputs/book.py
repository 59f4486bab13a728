"""Order books: a table of side, price, quantity and, optionally, bidder."""

from dataclasses import dataclass
from decimal import Decimal
from math import gcd
from pathlib import Path

from tes_mqtt.inputs.tables.header import Header, find_header, no_header, unit_of
from tes_mqtt.inputs.tables.numbers import NumberColumn, check_decimal_flag
from tes_mqtt.inputs.tables.table import open_table
from tes_mqtt.inputs.text import MEGABYTE, fault, quoted
from tes_mqtt.market.curves import Order, Side
from tes_mqtt.market.grid import MAX_POINTS, PriceGrid
from tes_mqtt.market.numbers import EXACT, MAX_DECIMALS, decimals_needed, plain, to_decimal, to_units

MAX_BYTES = 50 * MEGABYTE
MAX_ORDERS = 1_000_000

_NAMES = {
    "side": ("side", "buy sell", "direction", "order type", "type"),
    "price": ("price", "limit price", "bid price", "unit price", "limit"),
    "quantity": ("quantity", "qty", "volume", "amount", "power", "energy", "size"),
    "bidder": (
        "bidder",
        "bidder name",
        "bidder id",
        "participant",
        "trader",
        "device",
        "agent",
        "owner",
        "name",
    ),
}
_REQUIRED = ("side", "price", "quantity")
_EXPECTED = "the columns side, price, quantity and, optionally, bidder"
_SIDES = {
    **dict.fromkeys(("buy", "buyer", "demand", "bid"), Side.DEMAND),
    **dict.fromkeys(("sell", "seller", "supply", "ask", "offer"), Side.SUPPLY),
}
_UNNAMED = {Side.DEMAND: "buy", Side.SUPPLY: "sell"}


@dataclass(frozen=True)
class OrderBook:
    source: str
    curves: dict[tuple[str, Side], list[Order]]  # By bidder and side, in the file's order.
    decimals: int  # What the quantities need.
    price_unit: str | None
    quantity_unit: str | None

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


def read_book(path: str | Path, *, decimal: str | None = None) -> OrderBook:
    check_decimal_flag(decimal)
    with open_table(
        path,
        lambda table: find_header(table, _NAMES, _REQUIRED),
        lambda tables: no_header(tables, _NAMES, _REQUIRED, _EXPECTED),
        MAX_BYTES,
    ) as header:
        return _read(header, decimal)


def _read(header: Header, decimal: str | None) -> OrderBook:
    table = header.table
    prices, quantities = NumberColumn(table, "price"), NumberColumn(table, "quantity")
    owners: list[tuple[int, str, Side]] = []
    for line, record in header.records():
        if len(owners) == MAX_ORDERS:
            raise table.fault(line, f"the book has more than the limit of {MAX_ORDERS:,} orders")
        if (side := _SIDES.get(record["side"].lower())) is None:
            cause = f"the side {quoted(record['side'])} is none of buy, demand, bid, sell, supply, ask, offer"
            raise table.fault(line, cause)
        if not (bidder := record.get("bidder", _UNNAMED[side])):
            raise table.fault(line, "the bidder is empty")
        owners.append((line, str(bidder), side))
        prices.add(line, record["price"])
        quantities.add(line, record["quantity"])
    if not owners:
        raise table.fault(header.line, "there are no orders below the header")

    def exact(line: int, name: str, number: Decimal | None) -> Decimal:
        assert number is not None
        if decimals_needed(number) > MAX_DECIMALS:
            raise table.fault(line, f"the {name} {plain(number)} has over {MAX_DECIMALS} decimals; round it")
        return EXACT.plus(number)  # Which turns -0 into 0.

    curves: dict[tuple[str, Side], list[Order]] = {}
    rows = zip(
        owners, prices.values(decimal, [quantities]), quantities.values(decimal, [prices]), strict=True
    )
    for (line, bidder, side), price, quantity in rows:
        order = Order(exact(line, "price", price), exact(line, "quantity", quantity))
        if order.quantity < 0:
            raise table.fault(line, f"the quantity {plain(order.quantity)} is negative")
        curves.setdefault((bidder, side), []).append(order)
    decimals = max(decimals_needed(order.quantity) for orders in curves.values() for order in orders)
    units = unit_of(header.label("price")), unit_of(header.label("quantity"))
    return OrderBook(table.source, curves, decimals, *units)


def _common_step(prices: set[Decimal]) -> Decimal:
    decimals = min(max(map(decimals_needed, prices)), MAX_DECIMALS)
    lowest, *others = sorted(to_units(price, decimals) for price in prices)
    return Decimal(gcd(*(other - lowest for other in others)) or 1).scaleb(-decimals, EXACT)
