"""The numbers behind each figure, as CSV."""

import csv
from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from tes_mqtt.market.numbers import plain
from tes_mqtt.paper.overhead import Cost, Overhead


def write_points(path: Path, points: Sequence[NamedTuple]) -> None:
    _write(path, [point._asdict() for point in points])


def write_overhead(path: Path, table: Sequence[Overhead]) -> None:
    _write(path, [_overhead_row(row) for row in table])


def _overhead_row(row: Overhead) -> dict[str, object]:
    cells: dict[str, object] = {
        "key_bits": row.key_bits,
        "scheme": row.scheme,
        "ciphertexts_per_bid": row.ciphertexts,
        "bid_signatures": row.signatures,
        "sampled_houses": row.sample.houses,
        "sampled_points": row.sampled_points,
        "sampled_prices": row.sample.prices,
    }
    for name, cost in vars(row).items():
        if isinstance(cost, Cost):
            cells |= {f"{name}_s": f"{cost.seconds:.6f}", f"{name}_scaled": str(cost.is_scaled).lower()}
    return cells | {f"paper_{party}_s": seconds for party, seconds in row.published._asdict().items()}


def _write(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(map(_cell, row.values()) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    return plain(value) if isinstance(value, Decimal) else value
