"""Logs, progress and signals. Results go to standard output; all else goes to standard error."""

import io
import json
import logging
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import TypeVar

T = TypeVar("T")

_PLAIN_PROGRESS_SECONDS = 10


class _Handler(logging.Handler):
    def __init__(self, as_json: bool, timed: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._timed = timed

    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time: a progress bar replaces sys.stderr while it shows.
        stream = sys.stdout if record.name == "tes_mqtt.results" else sys.stderr
        try:
            print(f"{self._line(record)}\n", end="", file=stream, flush=True)  # In one piece.
        except OSError:
            return  # A full disk or a closed pipe must not stop a market.

    def _line(self, record: logging.LogRecord) -> str:
        when, level = datetime.fromtimestamp(record.created, UTC), record.levelname.lower()
        participant = getattr(record, "participant", None)
        if self._as_json:
            head = {
                "time": when.isoformat(timespec="milliseconds"),
                "level": level,
                "participant": participant,
            }
            return json.dumps(head | {"message": record.getMessage()} | getattr(record, "fields", {}))
        words = [
            f"{when:%Y-%m-%dT%H:%M:%SZ}" if self._timed else None,
            participant,
            f"{level}:" if record.levelno > logging.INFO else None,
            printable(record.getMessage()),
        ]
        return " ".join(filter(None, words))


def start_logging(log_format: str = "text", *, timed: bool = False, results: bool = True) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal cannot encode is shown escaped.
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("tes_mqtt")
    logger.handlers = [_Handler(log_format == "json", timed)]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logging.getLogger("tes_mqtt.results").disabled = not results


def printable(text: str) -> str:
    """Users' text must not move the cursor or start a line of its own."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def interrupt_on_termination() -> None:
    """Makes SIGTERM unwind like Ctrl-C, so that child processes stop and a setpoint is restored."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def progress(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """A bar on a terminal, and a line now and then in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield from bar.track(items, total, description=description)
        return
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) - shown >= _PLAIN_PROGRESS_SECONDS:
            shown, left = now, (now - began) * (total - done) / done
            logging.getLogger("tes_mqtt").info(
                f"{description}: {done:,} of {total:,}, about {left:,.0f} s left"
            )
