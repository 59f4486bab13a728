"""Order books: orders with a side or a signed quantity, or the two curves that they add up to."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from shlex import quote

from tes_mqtt.errors import UserError
from tes_mqtt.inputs import publishers
from tes_mqtt.inputs.book.order_book import OrderBook
from tes_mqtt.inputs.book.sides import by_sign, steps
from tes_mqtt.inputs.columns.header import Header, has_number
from tes_mqtt.inputs.columns.headings import unit_of, words
from tes_mqtt.inputs.columns.layout import PLAIN, pairs
from tes_mqtt.inputs.columns.search import Search
from tes_mqtt.inputs.tables.numbers import NumberColumn, check_decimal_flag
from tes_mqtt.inputs.tables.table import open_table
from tes_mqtt.inputs.text import MEGABYTE, listed, quoted
from tes_mqtt.market.curves import Order, Side
from tes_mqtt.market.numbers import EXACT, MAX_DECIMALS, decimals_needed, plain

MAX_BYTES = 50 * MEGABYTE
MAX_ORDERS = 1_000_000

_NAMES = {
    "side": (
        *("side", "buy sell", "direction", "order type", "type"),
        *("supply demand", "demand supply", "bid ask", "bid offer", "sale purchase"),
    ),
    "price": ("price", "limit price", "bid price", "unit price", "limit"),
    "quantity": ("quantity", "qty", "volume", "amount", "power", "energy", "size"),
    "bidder": (
        *("bidder", "bidder name", "bidder id", "participant", "trader", "device", "agent", "owner"),
        *("name", "company"),
    ),
    **dict.fromkeys(("supply", "demand", "buy", "sell"), ()),
}
_SEARCH = Search("--columns", _NAMES, ("price", "quantity|supply", "quantity|demand"), publishers.BOOKS)
_SIDES = {
    **dict.fromkeys(("buy", "buyer", "demand", "bid", "purchase"), Side.DEMAND),
    **dict.fromkeys(("sell", "seller", "supply", "ask", "offer", "sale"), Side.SUPPLY),
}
_UNNAMED = {Side.DEMAND: "buy", Side.SUPPLY: "sell"}
# Words in the heading of a column that tells one auction from another.
_AUCTION = re.compile(
    r"(delivery|trading|settlement)?(hour|period|interval|date|day|start)|he|mtu|slot|(time)?step|product"
    r"|contract|symbol|market|auction|round|zone|area|region|node|stunde|hora|heure|periodo|datum|fecha"
)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_MOMENT = re.compile(r"(date)?time(stamp)?")  # The same, unless it tells when each order was made.


def read_book(
    path: str | Path, *, decimal: str | None = None, columns: str | None = None, where: Sequence[str] = ()
) -> OrderBook:
    """Each of `where` is COLUMN=VALUE, and only rows that meet them all are read."""
    check_decimal_flag(decimal)
    if wrong := [each for each in where if "=" not in each]:
        raise UserError(f"--where is like hour=12, not {quoted(wrong[0])}")
    search = replace(_SEARCH, where=dict(each.split("=", 1) for each in where)).told(columns)
    marks = {key: value for key, value in search.named.items() if key in _UNNAMED.values()}
    search = replace(search, named={key: value for key, value in search.named.items() if key not in marks})
    with open_table(path, search.find, search.explain, MAX_BYTES) as header, header.doubted():
        return _read(header, decimal or header.layout.decimal, marks or pairs(header.layout.sides))


def _read(header: Header, decimal: str | None, marks: Mapping[str, str]) -> OrderBook:
    """`marks` has the word or the sign that stands for `buy` or `sell`."""
    table, is_curves = header.table, {"supply", "demand"} <= set(header.columns)
    sides = _SIDES | {mark.lower(): _SIDES[side] for side, mark in marks.items()}
    roles = ("price", "supply", "demand") if is_curves else ("price", "quantity")
    numbers = {role: NumberColumn(table, role) for role in roles}
    auctions = {index: dict[str, None]() for index in _auction_columns(header)}
    header = replace(header, columns=header.columns | {str(index): index for index in (0, *auctions)})
    rows: list[tuple[int, str, Side | None]] = []
    for line, record in header.records(
        lambda record: record.get("side", "").lower() in sides or has_number(record[role] for role in roles)
    ):
        if len(rows) == MAX_ORDERS:
            raise table.fault(line, f"the book has more than the limit of {MAX_ORDERS:,} orders")
        if (side := sides.get(record.get("side", "").lower())) is None and "side" in record:
            cause = f"the side {quoted(record['side'])} is none of buy, demand, bid, sell, supply, ask, offer"
            hint = f"give --columns buy=WORD,sell=WORD, or side=COLUMN with one of {listed(header.cells)}"
            raise table.fault(line, f"{cause}; {hint}")
        if side is None and _TOTAL.fullmatch(record["0"]):
            raise table.fault(line, "this row is a total, not an order; delete it")
        if record.get("bidder") == "" and header.layout is PLAIN:
            raise table.fault(line, "the bidder is empty")
        rows.append((line, str(record.get("bidder", "")), side))
        for role, column in numbers.items():
            column.add(line, record[role])
        for index, values in auctions.items():
            values[record[str(index)]] = None
    if not rows:
        raise table.fault(header.line, "there are no orders below the header")

    def exact(role: str) -> Iterator[Decimal]:
        for (line, *_), number in zip(rows, numbers[role].values(decimal, numbers.values()), strict=True):
            assert number is not None
            if decimals_needed(number) > MAX_DECIMALS:
                cause = f"the {role} {plain(number)} has over {MAX_DECIMALS} decimals"
                raise table.fault(line, f"{cause}; round it")
            yield EXACT.plus(number)  # Which turns -0 into 0.

    mixtures = list(_mixtures(header, auctions, len(rows)))
    prices, notes = list(exact("price")), [] if header.layout is PLAIN else [f"{header.layout.name}'s layout"]
    notes += [f"rows chosen by {quoted(header.cells[index])} (--where)" for index in header.only]
    if is_curves:
        if mixtures:
            raise table.fault(None, mixtures[0])
        entries = [*steps(Side.DEMAND, prices, exact("demand")), *steps(Side.SUPPLY, prices, exact("supply"))]
    else:
        orders = [Order(*pair) for pair in zip(prices, exact("quantity"), strict=True)]
        entries = [(row, side, orders[row]) for row, (*_, side) in enumerate(rows) if side is not None]
        if not entries:
            told = {"-", "+"} & set(sides)
            minus_buys = sides.get("-") is Side.DEMAND or sides.get("+") is Side.SUPPLY if told else None
            entries = list(by_sign(header, orders, minus_buys=minus_buys))
            notes += ["negative quantities assumed to buy (--columns buy=+ changes it)"] * (not told)
    curves: dict[tuple[str, Side], list[Order]] = {}
    for row, side, order in entries:
        line, bidder, _ = rows[row]
        if order.quantity < 0:
            negative = f"the quantity {plain(order.quantity)} is negative"
            raise table.fault(line, "the curve turns back" if is_curves else negative)
        curves.setdefault((bidder or _UNNAMED[side], side), []).append(order)
    decimals = max(decimals_needed(order.quantity) for *_, order in entries)
    units = header.layout.unit or unit_of(header.label("price")), unit_of(header.label(roles[1]))
    warnings = (*(f"all rows are cleared as one book, but {each}" for each in mixtures), *header.skipped)
    return OrderBook(table.source, curves, decimals, *units, tuple(notes), warnings)


def _auction_columns(header: Header) -> set[int]:
    read = {index for role, index in header.columns.items() if role in _NAMES}
    likely = {index for index, cell in enumerate(header.cells) if _has(_AUCTION, cell) or _has(_MOMENT, cell)}
    return (likely | set(header.columns.values())) - read - set(header.only)


def _mixtures(header: Header, auctions: Mapping[int, Mapping[str, None]], orders: int) -> Iterator[str]:
    for index, values in sorted(auctions.items()):
        name, (first, *others) = header.cells[index], values
        if others and (2 * len(values) <= orders or _has(_AUCTION, name) or not _has(_MOMENT, name)):
            cause = f"the column {quoted(name)} has {len(values):,} values, which may be separate auctions"
            yield f"{cause}; choose one, as in --where {quote(f'{name}={first}')}"


def _has(word: re.Pattern[str], heading: str) -> bool:
    return any(map(word.fullmatch, words(heading)))
