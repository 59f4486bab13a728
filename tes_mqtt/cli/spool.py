"""Standard output and error that never make their writer wait, whatever their reader does."""

import io
import os
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from tes_mqtt.logs import dropped_lines, log

_MOST_BYTES = 2 << 20  # One cycle's lines from 10,000 devices, with room to spare.
_LAST_WORDS_SECONDS = 1


class Spool(io.RawIOBase):
    """Hands lines to a thread that writes them. While it is too far behind, new lines are dropped."""

    def __init__(self, descriptor: int, name: str, most_bytes: int = _MOST_BYTES) -> None:
        self.name = name
        self._descriptor = descriptor
        self._room = most_bytes
        self._waiting: deque[bytes] = deque()
        self._unreported = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._drain, name=name, daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        lines = bytes(data)
        with self._changed:
            if len(lines) > self._room:
                self._drop(lines)
            else:
                self._room -= len(lines)
                self._waiting.append(lines)
                self._changed.notify_all()
        return len(lines)

    def wait_until_written(self, timeout: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, timeout)

    def _drop(self, lines: bytes) -> None:
        dropped_lines[self.name] += lines.count(b"\n")
        self._unreported += lines.count(b"\n")

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                # A pipe keeps a write of this size whole, among those of other processes.
                lines = self._waiting.popleft()
                while self._waiting and len(lines) + len(self._waiting[0]) <= select.PIPE_BUF:
                    lines += self._waiting.popleft()
                self._waiting.appendleft(lines)
            unwritten = self._write_out(lines)
            with self._changed:
                self._waiting.popleft()
                self._room += len(lines)
                self._drop(unwritten)
                lost = 0 if unwritten or self._waiting else self._unreported
                self._unreported -= lost
                self._changed.notify_all()
            if lost:
                fields = {"event": "lines_dropped", "count": lost}
                log.warning(f"dropped {lost:,} lines that {self.name} did not take", extra={"fields": fields})

    def _write_out(self, lines: bytes) -> bytes:
        """Returns what a full disk or a closed pipe would not take."""
        while lines:
            try:
                lines = lines[os.write(self._descriptor, lines) :]
            except BlockingIOError:  # Whoever shares the pipe has made it non-blocking.
                time.sleep(0.05)
            except OSError:
                break
        return lines


@contextmanager
def spooled_output() -> Iterator[None]:
    """It replaces the streams themselves, so it also covers libraries' warnings and a bidder's `print`."""
    spools: dict[tuple[int, int], Spool] = {}
    with ExitStack() as stack:
        for name, redirect in (("stdout", redirect_stdout), ("stderr", redirect_stderr)):
            stream: TextIO = getattr(sys, name)
            try:
                status = os.fstat(stream.fileno())
            except (AttributeError, OSError):  # Closed, or not a file.
                continue
            # Two streams to one file share a spool, which keeps their lines in order.
            if (file := (status.st_dev, status.st_ino)) not in spools:
                spools[file] = Spool(stream.fileno(), name)
                stack.callback(spools[file].wait_until_written, _LAST_WORDS_SECONDS)
            text = io.TextIOWrapper(spools[file], stream.encoding, "backslashreplace", line_buffering=True)
            stack.callback(text.flush)
            stack.enter_context(redirect(text))
        yield
