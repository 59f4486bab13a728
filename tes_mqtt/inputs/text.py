"""Opening a user's file: its size, its encoding, and the mistakes that come before any parsing."""

import codecs
import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from tes_mqtt.errors import UserError

MEGABYTE = 10**6
_MAX_PIPED_BYTES = 64 * MEGABYTE  # A pipe cannot be reread, so it is held in memory.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def fault(source: object, line: int | None, cause: str) -> UserError:
    return UserError(f"{source}, line {line}: {cause}" if line else f"{source}: {cause}")


def quoted(text: str) -> str:
    """A piece of the user's file for a message: short, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def open_bytes(path: str | Path, max_bytes: int) -> Iterator[BinaryIO]:
    """A stream that can be rewound, of at most `max_bytes`."""
    try:
        with Path(path).open("rb") as file:
            stream: BinaryIO = file
            status = os.fstat(file.fileno())
            size = status.st_size
            if not stat.S_ISREG(status.st_mode):
                max_bytes = min(max_bytes, _MAX_PIPED_BYTES)
                content = file.read(max_bytes + 1)
                stream, size = io.BytesIO(content), len(content)
            if size > max_bytes:
                raise fault(path, None, f"the file is too large; the limit is {max_bytes // MEGABYTE:,} MB")
            yield stream
    except FileNotFoundError:
        raise fault(path, None, "no such file") from None
    except IsADirectoryError:
        raise fault(path, None, "this is a directory, not a file") from None
    except OSError as error:
        raise fault(path, None, f"cannot be read: {(error.strerror or str(error)).lower()}") from None


def text_lines(stream: BinaryIO, source: object, encoding: str, max_length: int) -> Iterator[str]:
    """The decoded lines from the start of the stream, each ending in a plain newline."""
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding)
    try:
        for number, line in enumerate(iter(partial(text.readline, max_length + 1), ""), 1):
            if _CONTROL.search(line):
                raise fault(source, number, "this is binary data, not text")
            if len(line) > max_length:
                raise fault(source, number, f"the line is longer than the limit of {max_length:,} characters")
            # Joined files have a byte-order mark in the middle, and DOS programs end with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        cause = f"this is binary data or damaged {encoding.removesuffix('-sig').upper()}; save it as UTF-8"
        raise fault(source, None, cause) from None
    finally:
        if not stream.closed:
            text.detach()


def detect_encoding(stream: BinaryIO) -> str:
    stream.seek(0)
    head = stream.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in iter(partial(stream.read, MEGABYTE), b""):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        # Good UTF-8 before the bad byte means a damaged file, which Windows-1252 would only garble.
        return "cp1252" if error.object[: error.start].isascii() else "utf-8"
    return "utf-8"
