"""ledger.sqlite: a participant's state and history. This module writes it; `ledger_reader` reads history."""

import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import TypeVar

from tes_mqtt.errors import newer_format
from tes_mqtt.market.numbers import from_units, plain
from tes_mqtt.protocol.records import Document, Missed, Outcome, Receipt, Record, SumReleased
from tes_mqtt.protocol.wire.encoding import Model, decode, encode
from tes_mqtt.protocol.wire.envelope import fingerprint
from tes_mqtt.protocol.wire.refusals import Rejected
from tes_mqtt.storage.files import sync_path

FORMAT = 1
_APPLICATION_ID = 0x5445534D  # "TESM"
_WAL_MAGIC = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
_SIDE_FILES = ("-wal", "-shm", "-journal")
_CHECKSUM_BYTES = 8

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
BEGIN;
CREATE TABLE recovery (spent_through INTEGER NOT NULL);
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), data BLOB NOT NULL);
CREATE TABLE documents (kind TEXT, version INTEGER, data BLOB NOT NULL, PRIMARY KEY (kind, version));
CREATE TABLE outcomes (
    id INTEGER PRIMARY KEY, manifest INTEGER NOT NULL, cycle INTEGER NOT NULL, last_cycle INTEGER NOT NULL,
    status TEXT NOT NULL, reason TEXT, price TEXT, quantity TEXT, base_price TEXT, capacity TEXT,
    bids INTEGER NOT NULL, detail BLOB, UNIQUE (cycle, manifest)
);
CREATE TABLE sums (id INTEGER PRIMARY KEY, detail BLOB NOT NULL);
CREATE TABLE receipts (
    id INTEGER PRIMARY KEY, manifest INTEGER NOT NULL, cycle INTEGER NOT NULL, data BLOB NOT NULL,
    quantity TEXT
);
COMMIT;
"""

M = TypeVar("M", bound=Model)


class Damaged(Exception):
    """The file is there, but it is not what was written."""


class Ledger:
    """Raises `Damaged`, or `sqlite3.Error` and `OSError` for a disk that is full, read-only or failing."""

    def __init__(self, path: Path, *, spare_disk: bool = False) -> None:
        """`spare_disk` is for a device's SD card: far fewer writes, and a power cut may lose the last few."""
        if not path.exists():
            _create(path, spent_through=-1, spare_disk=spare_disk).replace(path)
            sync_path(path.parent)
        self._database = connect(path, writable=os.access(path.parent, os.W_OK), thorough=True)
        self._database.execute(f"PRAGMA synchronous = {'NORMAL' if spare_disk else 'EXTRA'}")

    def close(self) -> None:
        self._database.close()

    def spent_through(self) -> int:
        row = self._database.execute("SELECT spent_through FROM recovery").fetchone()
        if row is None:
            raise Damaged("a table is empty")
        return int(row[0])

    def state(self, model: type[M]) -> M | None:
        row = self._database.execute("SELECT data FROM state").fetchone()
        return unpack(row[0], model) if row else None

    def document(self, kind: str) -> bytes | None:
        """The newest one."""
        query = "SELECT data FROM documents WHERE kind = ? ORDER BY version DESC LIMIT 1"
        row = self._database.execute(query, (kind,)).fetchone()
        return checked(row[0]) if row else None

    def save(self, records: Iterable[Record]) -> None:
        with self._database:
            for record in records:
                self._insert(record)

    def _insert(self, record: Record) -> None:
        execute = self._database.execute
        match record:
            case Document():
                # Old manifests stay, because old prices are verified against them.
                execute("DELETE FROM documents WHERE kind = 'roster' AND kind = ?", (record.kind,))
                data = _with_checksum(record.data)
                execute(
                    "INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", (record.kind, record.version, data)
                )
            case Outcome():
                self._insert_outcome(record)
            case Missed():
                execute(
                    "INSERT INTO outcomes (manifest, cycle, last_cycle, status, reason, bids)"
                    " VALUES (?, ?, ?, 'fallback', ?, 0)",
                    (record.manifest, record.first, record.last, record.reason),
                )
            case SumReleased():
                execute("INSERT INTO sums (detail) VALUES (?)", (_pack(record),))
            case Receipt():
                # A restart within a cycle takes that cycle's price a second time.
                last = execute("SELECT manifest, cycle FROM receipts ORDER BY id DESC LIMIT 1").fetchone()
                if last != (record.manifest, record.cycle):
                    values = (record.manifest, record.cycle, record.data, record.quantity)
                    execute("INSERT INTO receipts VALUES (NULL, ?, ?, ?, ?)", values)
            case _:
                execute("INSERT OR REPLACE INTO state VALUES (1, ?)", (_pack(record),))

    def _insert_outcome(self, outcome: Outcome) -> None:
        execute, decision, terms = self._database.execute, outcome.decision, outcome.terms
        last = execute("SELECT last_cycle FROM outcomes ORDER BY id DESC LIMIT 1").fetchone()
        if last and last[0] >= outcome.cycle:
            # The clock was put back. Cycles written off when it jumped ahead are still to come.
            query = "UPDATE outcomes SET last_cycle = ?1 - 1 WHERE cycle < ?1 AND last_cycle >= ?1"
            execute(query, (outcome.cycle,))
        execute(
            "INSERT INTO outcomes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                outcome.manifest,
                outcome.cycle,
                outcome.cycle,
                decision.status,
                decision.reason,
                decision.price,
                None if decision.reason else plain(from_units(outcome.quantity, outcome.decimals)),
                terms.base_price if terms else None,
                plain(from_units(terms.capacity, outcome.decimals)) if terms else None,
                sum(outcome.bids.values()),
                _pack(outcome),
            ),
        )


def set_aside(path: Path, spent_through: int, *, spare_disk: bool = False) -> Path:
    """Keep a damaged ledger under a new name, and start one that knows which cycles may be spent."""
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in count(1))
    kept = next(name for name in names if not name.exists())
    fresh = _create(path, spent_through, spare_disk)
    for suffix in _SIDE_FILES:
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    # Never a moment without a ledger: after a crash, that would pass for a first start.
    try:
        kept.hardlink_to(path)
    except PermissionError:  # A file system without links.
        kept.write_bytes(path.read_bytes())
    fresh.replace(path)
    sync_path(path.parent)
    return kept


def connect(path: Path, *, writable: bool, thorough: bool = False) -> sqlite3.Connection:
    log = Path(f"{path}-wal")
    if thorough and log.exists():
        with log.open("rb") as stream:  # SQLite would silently start a damaged log afresh.
            if stream.read(4) not in (b"", *_WAL_MAGIC):
                raise Damaged("its write-ahead log is not one")
    # SQLite takes an empty file for a new database, and reads a cut-off page as zeros.
    if (size := path.stat().st_size) == 0 or size % 512:
        raise Damaged("it is truncated")
    is_frozen = not writable and not os.access(path.parent, os.W_OK) and not log.exists()
    mode = "mode=rw" if writable else "immutable=1" if is_frozen else "mode=ro"
    database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True, timeout=5)
    try:
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise Damaged("it is not a ledger")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise newer_format(path, version)
        if thorough and database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise Damaged("it fails SQLite's integrity check")
    except BaseException as error:
        database.close()
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise Damaged(str(error)) from None
        raise
    return database


def checked(blob: object) -> bytes:
    if not isinstance(blob, bytes) or _with_checksum(blob[_CHECKSUM_BYTES:]) != blob:
        raise Damaged("a record fails its checksum")
    return blob[_CHECKSUM_BYTES:]


def unpack(blob: object, model: type[M]) -> M:
    try:
        return model.read(decode(checked(blob)))
    except Rejected:
        raise Damaged(f"a record is not a {model.__name__}") from None


def _pack(record: Model) -> bytes:
    return _with_checksum(encode(record.model_dump()))


def _with_checksum(data: bytes) -> bytes:
    return fingerprint(data)[:_CHECKSUM_BYTES] + data


def _create(path: Path, spent_through: int, spare_disk: bool) -> Path:
    """A complete ledger under a temporary name, so that an empty one always means damage."""
    fresh = path.with_name(f"{path.name}.new")
    for suffix in ("", *_SIDE_FILES):
        Path(f"{fresh}{suffix}").unlink(missing_ok=True)
    fresh.touch(mode=0o600)
    with closing(sqlite3.connect(fresh)) as database:
        database.executescript(f"PRAGMA page_size = {512 if spare_disk else 4096};{_SCHEMA}")
        with database:
            database.execute("INSERT INTO recovery VALUES (?)", (spent_through,))
        if spare_disk:
            database.execute("PRAGMA journal_mode = WAL")
    return fresh
