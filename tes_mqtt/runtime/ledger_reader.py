"""A ledger's history, read while its participant may be writing to it."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.records import Receipt, SumReleased
from tes_mqtt.runtime.ledger import Damaged, checked, connect, unpack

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
