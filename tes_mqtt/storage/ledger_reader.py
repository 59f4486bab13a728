"""A ledger's history, read while its participant may be writing to it."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.records import Outcome, Receipt, SumReleased
from tes_mqtt.protocol.wire.bodies import Price
from tes_mqtt.protocol.wire.envelope import read_envelope
from tes_mqtt.protocol.wire.refusals import Rejected
from tes_mqtt.storage.ledger import Damaged, checked, connect, unpack

_PAGE_ROWS = 2000


class OutcomeRow(NamedTuple):
    manifest: int
    cycle: int
    status: str
    reason: str | None
    price: str | None
    quantity: str | None
    base_price: str | None
    capacity: str | None
    bids: int


class Stretch(NamedTuple):
    """Consecutive cycles in brief, for a chart."""

    priced: int  # Cycles that had a price.
    price: float | None  # The highest, as are the next two.
    base_price: float | None
    quantity: float | None
    capacity: float | None  # The lowest, as is the next.
    bids: int | None


class LedgerReader:
    """Use it in a `with` block, which turns a damaged file into a `UserError`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._database: sqlite3.Connection | None = None  # None until the participant has first run.

    def __enter__(self) -> Self:
        try:
            if self._path.exists():
                self._database = connect(self._path, writable=False)
        except (Damaged, sqlite3.Error, OSError) as error:
            raise self._unreadable(error) from None
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._database:
            self._database.close()
        if isinstance(error, Damaged | sqlite3.Error):
            raise self._unreadable(error) from None

    def query(self, statement: str, *values: object) -> list[Any]:
        return self._database.execute(statement, values).fetchall() if self._database else []

    def manifests(self) -> dict[int, bytes]:
        rows = self.query("SELECT version, data FROM documents WHERE kind = 'manifest'")
        return {version: checked(data) for version, data in rows}

    def outcomes(self) -> Iterator[OutcomeRow]:
        """One for each cycle, although a run of missed cycles is stored as one row."""
        columns = "manifest, cycle, last_cycle, status, reason, price, quantity, base_price, capacity, bids"
        for manifest, first, last, *rest in self._rows("outcomes", columns):
            for cycle in range(first, last + 1):
                yield OutcomeRow(manifest, cycle, *rest)

    def cycle_range(self) -> range:
        """From the earliest cycle to the one recorded last."""
        rows = self.query(
            "SELECT (SELECT min(cycle) FROM outcomes), last_cycle FROM outcomes ORDER BY id DESC LIMIT 1"
        )
        return range(rows[0][0], rows[0][1] + 1) if rows else range(0)

    def outcome(self, cycle: int) -> Outcome | None:
        """None if the coordinator was not running then."""
        rows = self.query("SELECT detail FROM outcomes WHERE cycle = ? ORDER BY manifest DESC LIMIT 1", cycle)
        return unpack(rows[0][0], Outcome) if rows and rows[0][0] is not None else None

    def stretch(self, cycles: range) -> Stretch:
        [row] = self.query(
            "SELECT count(price), max(price + 0), max(base_price + 0), max(quantity + 0), min(capacity + 0),"
            " min(bids) FROM outcomes WHERE cycle >= ? AND cycle < ?",
            cycles.start,
            cycles.stop,
        )
        return Stretch(*row)

    def last_sums(self, count: int) -> list[SumReleased]:
        rows = self.query("SELECT detail FROM sums ORDER BY id DESC LIMIT ?", count)
        return [unpack(detail, SumReleased) for (detail,) in reversed(rows)]

    def last_prices(self, count: int) -> dict[int, Price]:
        """By cycle. It leaves the device's own quantities unread."""
        rows = self.query("SELECT cycle, data FROM receipts ORDER BY id DESC LIMIT ?", count)
        try:
            return {cycle: Price.read(read_envelope(data, len(data)).body) for cycle, data in reversed(rows)}
        except Rejected:
            raise Damaged("a receipt is not a price") from None

    def sums(self) -> Iterator[SumReleased]:
        return (unpack(detail, SumReleased) for (detail,) in self._rows("sums", "detail"))

    def receipts(self) -> Iterator[Receipt]:
        for manifest, cycle, data, quantity in self._rows("receipts", "manifest, cycle, data, quantity"):
            try:
                yield Receipt(manifest=manifest, cycle=cycle, data=data, quantity=quantity)
            except ValueError:
                raise Damaged(f"the receipt of cycle {cycle!r} is not valid") from None

    def _rows(self, table: str, columns: str) -> Iterator[list[Any]]:
        # In pages, so that a slow reader never holds the lock that the writer needs.
        statement = f"SELECT id, {columns} FROM {table} WHERE id > ? ORDER BY id LIMIT {_PAGE_ROWS}"
        last = 0
        while page := self.query(statement, last):
            yield from (row[1:] for row in page)
            last = page[-1][0]

    def _unreadable(self, error: BaseException) -> UserError:
        return UserError(f"{self._path}: cannot read the ledger: {error}")
