"""Finding a table's header row, and the columns in it, however they are spelt."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tables.table import Table, trimmed
from tes_mqtt.inputs.text import quoted

# For each role, the names that its column may have, best first. "*price" is any name with that word.
Names = Mapping[str, Sequence[str]]

MAX_ROWS = 5_000_000
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_UNIT_WORD = re.compile(
    r"[kmg]?w(hr?)?|eur(os?)?|usd|gbp|chf|[dns]ek|nok|dkk|[ac][ua]d|dollars?|cents?|ct|p|pence|per|in"
    r"|(deg(rees?)?)?[cfk]?|celsius|fahrenheit|kelvin|pct|percent|w?m2|ft2|sf|2m"
    r"|utc|gmt|local|[ecmp][sdp]t|[cew]es?t"
)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]$|#N/A|#NV|##+$")


@lru_cache(maxsize=1024)
def words(label: str) -> tuple[str, ...]:
    """Lower-case words without accents: `Température_°C` gives temperature and c."""
    plain = unicodedata.normalize("NFKD", label.replace("º", "°").replace("^", "")).casefold()
    return tuple(re.findall(r"[^\W_]+", "".join(char for char in plain if not unicodedata.combining(char))))


def unit_of(label: str) -> str | None:
    """`EUR/MWh` from `Price [EUR/MWh]`, and `kW` from `quantity_kW`."""
    if bracketed := _BRACKETS.findall(label):
        return str(bracketed[-1]).strip() or None
    for gap in re.finditer(r"[\s_,/]+(in[\s_]+)?", label):
        rest = label[gap.end() :]
        if rest and all(map(_UNIT_WORD.fullmatch, words(rest))):
            return re.sub(r"[\s_]+(per[\s_]+)?", "/", rest) if " / " not in rest else rest
    return None


@dataclass(frozen=True)
class Header:
    table: Table
    line: int  # Data begins after this line.
    cells: list[str]
    labels: list[str]  # The cells, with the units from a row below them.
    columns: dict[str, int]  # By role.

    def label(self, role: str) -> str:
        return self.labels[self.columns[role]] if role in self.columns else ""

    def records(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each data row's line and cells by role. Comments and repeats of the header are left out."""
        heading, columns = trimmed(self.cells), self.columns.items()
        named, width = len(heading), max(self.columns.values()) + 1
        for line, cells in self.table.rows():
            if line <= self.line or cells[:named] == heading or self._is_comment(cells):
                continue
            if len(cells) > named and any(cells[named:]):
                self._check_overhang(line, cells, named)
            cells += [""] * (width - len(cells))
            yield line, {role: cells[index] for role, index in columns}

    def _is_comment(self, cells: list[str]) -> bool:
        """A bidder may be called #1, and #N/A is a broken value. Neither row may vanish."""
        if not cells[0].startswith("#") or _SPREADSHEET_ERROR.match(cells[0]):
            return False
        if self.columns.get("bidder") != 0:
            return True
        return not _has_number(cells[1:]) and not cells[0][1:].isdigit()

    def _check_overhang(self, line: int, cells: list[str], named: int) -> None:
        """A note beside the table is harmless, but a split cell moves every value after it."""
        separator = self.table.separator
        if separator and (any(cells[len(self.cells) :]) or (separator == "," and _has_number(cells[named:]))):
            cause = f"the row has {len(trimmed(cells))} cells and the header has {named}"
            raise self.table.fault(line, f"{cause}; put quotes around a value that contains {separator!r}")


def find_header(table: Table, names: Names, required: Sequence[str]) -> Header | None:
    """The first row with a column for each required role. "time|date" asks for either."""
    for position, (line, cells) in sorted(enumerate(table.head), key=lambda row: row[1][1][0][:1] == "#"):
        found = _match(cells, names)
        if _lacking(found, required):
            continue
        for role, indexes in found.items():
            if len(indexes) > 1:
                both = " and ".join(quoted(cells[index]) for index in indexes[:2])
                raise table.fault(line, f"the columns {both} could both be the {role}; rename or delete one")
        labels = cells
        for below, units in table.head[position + 1 : position + 2]:
            if all(_UNIT_WORD.fullmatch(word) for unit in units for word in words(unit)):
                pairs = zip(cells, units + [""] * len(cells), strict=False)
                line, labels = below, [f"{a} ({b.strip('()[]')})" if b else a for a, b in pairs]
        return Header(table, line, cells, labels, {role: indexes[0] for role, indexes in found.items()})
    return None


def no_header(tables: list[Table], names: Names, required: Sequence[str], expected: str) -> UserError:
    """The error for the row that comes nearest to being the header."""
    rows = [(table, line, cells) for table in tables for line, cells in table.head]
    table, line, cells = min(rows, key=lambda row: len(_lacking(_match(row[2], names), required)))
    lacking = [role.partition("|")[0] for role in _lacking(_match(cells, names), required)]
    if len(lacking) == len(required):
        return table.fault(line, f"found no header row; expected {expected}")
    cause = f"no {' or '.join(lacking)} column among {', '.join(map(quoted, trimmed(cells)[:12]))}"
    if near := get_close_matches(lacking[0], [cell.lower() for cell in cells], n=1, cutoff=0.75):
        cause += f" (is {quoted(near[0])} misspelt?)"
    return table.fault(line, f"{cause}; expected {expected}")


def _lacking(found: Mapping[str, object], required: Sequence[str]) -> list[str]:
    return [roles for roles in required if not any(role in found for role in roles.split("|"))]


def _match(cells: list[str], names: Names) -> dict[str, list[int]]:
    spellings = {index: _spellings(cell) for index, cell in enumerate(cells) if 0 < len(cell) < 200}
    known = set().union(*spellings.values())
    found: dict[str, list[int]] = {}
    for role, choices in names.items():
        for choice in choices:
            name = choice.replace(" ", "")
            if name in known and (indexes := [index for index, each in spellings.items() if name in each]):
                found[role] = indexes
                for index in indexes:
                    del spellings[index]
                break
    return found


def _spellings(label: str) -> set[str]:
    """The label run together: whole, and without its brackets and each unit word at its end."""
    parts = list(words(_BRACKETS.sub(" ", unicodedata.normalize("NFKC", label))))
    spellings = {"".join(words(label)), "".join(parts), *(f"*{part}" for part in parts)}
    while parts and _UNIT_WORD.fullmatch(parts.pop()):
        spellings.add("".join(parts))
    return spellings


def _has_number(cells: list[str]) -> bool:
    return any(re.match(r"\W*\d", cell) for cell in cells)
