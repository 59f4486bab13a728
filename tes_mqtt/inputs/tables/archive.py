"""The one file in a zip or gzip archive, unpacked as it is read."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from gzip import GzipFile
from typing import BinaryIO, cast
from zipfile import ZipFile

from tes_mqtt.inputs.tables.workbook import WORKBOOK_PART, damage_reported
from tes_mqtt.inputs.text import MEGABYTE, fault, listed


@contextmanager
def unpacked(file: BinaryIO, source: object, max_bytes: int) -> Iterator[BinaryIO]:
    """A stream that can be rewound. A file that is no archive, or is a workbook, is given as it is."""
    with ExitStack() as stack:
        with damage_reported(source):
            stream, size = _member(file, source, stack)
            # Unpacking it once finds damage now, and a gzip file's true size, which it does not declare.
            while stream is not file and size <= max_bytes and stream.read(MEGABYTE):
                size = max(size, stream.tell())
        if size > max_bytes:
            raise fault(source, None, f"it unpacks to more than the limit of {max_bytes // MEGABYTE:,} MB")
        stream.seek(0)
        yield stream


def _member(file: BinaryIO, source: object, stack: ExitStack) -> tuple[BinaryIO, int]:
    magic = file.read(4)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return cast(BinaryIO, stack.enter_context(GzipFile(fileobj=file, mode="rb"))), 0
    if magic != b"PK\x03\x04" or WORKBOOK_PART in (archive := stack.enter_context(ZipFile(file))).namelist():
        return file, 0
    names = [name for name in archive.namelist() if not name.endswith(("/", ".DS_Store"))]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        cause = f"this zip archive is no .xlsx workbook, and holds {len(names):,} files: {listed(names)}"
        raise fault(source, None, f"{cause}; unpack the one to read, or save it as CSV")
    if (member := archive.getinfo(names[0])).flag_bits & 1:
        raise fault(source, None, "this zip archive has a password; unpack it first")
    return cast(BinaryIO, stack.enter_context(archive.open(member))), member.file_size
