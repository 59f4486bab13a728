"""The cells of an .xlsx workbook, as the text that a CSV file would hold."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any, BinaryIO
from zipfile import ZipFile

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.text import MEGABYTE, fault

Row = tuple[int, list[str]]  # The line number, and the cells without surrounding spaces.

WORKBOOK_PART = "xl/workbook.xml"
MAX_SHEET_BYTES = 400 * MEGABYTE  # Unpacked. Sheets are streamed.
MAX_OTHER_BYTES = 64 * MEGABYTE  # Unpacked. Styles and shared strings are held in memory.
_MAX_ROWS = 2**20  # Excel's own limit.


class StoredNumber(str):
    """A cell that the workbook holds as a number, so its point is a decimal point in any locale."""


def sheets(stream: BinaryIO, source: object) -> dict[str, Callable[[], Iterator[Row]]]:
    """For each visible sheet, a function that streams its rows."""
    with damage_reported(source):
        _check_archive(stream, source)
        from openpyxl import load_workbook  # Slow to import, and most runs never need it.

        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that it drops.
        workbook = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
        return {sheet.title: partial(_rows, sheet, source) for sheet in visible}


def _check_archive(stream: BinaryIO, source: object) -> None:
    with ZipFile(stream) as archive:
        members = archive.infolist()
    if not any(member.filename == WORKBOOK_PART for member in members):
        raise fault(source, None, "this is an archive inside an archive; unpack it first")
    # zipfile never unpacks more than the size that a member declares.
    in_sheets = sum(member.file_size for member in members if member.filename.startswith("xl/worksheets/"))
    elsewhere = sum(member.file_size for member in members) - in_sheets
    if in_sheets > MAX_SHEET_BYTES or elsewhere > MAX_OTHER_BYTES:
        limits = f"{MAX_SHEET_BYTES // MEGABYTE} MB of sheets and {MAX_OTHER_BYTES // MEGABYTE} MB besides"
        raise fault(source, None, f"the workbook unpacks to more than the limit of {limits}; save it as CSV")


def _rows(sheet: Any, source: object) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers declare too small a range, which would hide rows.
    with damage_reported(source):
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > _MAX_ROWS:
                raise fault(source, None, f"a sheet has more than the limit of {_MAX_ROWS:,} rows")
            cells = [_text(value) for value in values]
            if any(cells):
                yield number, cells


@contextmanager
def damage_reported(source: object) -> Iterator[None]:
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib or its XML parser raises.
        raise fault(source, None, "the workbook or archive is damaged; save it again, or as CSV") from error


def _text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return StoredNumber(format(value, ".15g"))  # Excel shows 15 digits; the rest is binary noise.
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    elif isinstance(value, datetime) and value.date() == date(1900, 1, 1):  # How 24:00 comes back.
        value = value - datetime.combine(date(1899, 12, 31), time())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return str(value).strip()
