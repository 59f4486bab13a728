"""A price file, read again whenever it changes, on a thread that the coordinator never waits for."""

import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, tzinfo
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.prices.reader import read_prices
from tes_mqtt.inputs.series import Prices
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.storage.feeder_settings import FeederSettings
from tes_mqtt.storage.files import FileWatch

_LOOK_SECONDS = 0.25
_FLAG = re.compile(r"--(price-[a-z]+|timezone|decimal|date-order)\b")


def read_price_file(path: Path, settings: FeederSettings) -> Prices:
    if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
        raise UserError(f"{path}: not a regular file")
    try:
        return read_prices(
            path,
            node=settings.price_node,
            unit=settings.price_unit,
            columns=settings.price_columns,
            zone=settings.timezone,
            decimal=settings.decimal,
            date_order=settings.date_order,
            default_zone=_machine_zone(),
        )
    except UserError as error:
        raise UserError(with_keys(str(error))) from None


def with_keys(text: str) -> str:
    """The reader names the flags of `simulate`, which are keys of the settings here."""
    return _FLAG.sub(lambda flag: flag[1].replace("-", "_"), text)


class PriceFile:
    """A member of the network, so that it stops with it."""

    def __init__(self, path: Path, settings: FeederSettings, note: Callable[[str], None]) -> None:
        self.is_ready = False  # Whether it has been read once, well or not.
        self._path, self._settings, self._note = path, settings, note
        self._prices: Prices | str = f"{path}: still being read"  # Or why there are none.
        self._closed = threading.Event()
        threading.Thread(target=self._follow, name="price-file", daemon=True).start()

    def __call__(self, start: int) -> Decimal:
        if isinstance(prices := self._prices, str):
            raise UserError(prices)
        return prices.at(moment(start))

    def keep_up(self) -> None:
        pass

    def close(self) -> None:
        self._closed.set()

    def _follow(self) -> None:
        watch, is_due = FileWatch(self._path), True
        while True:
            if watch.has_changed():
                is_due = True  # But not yet: whoever changed it may be halfway.
            elif is_due:
                prices = self._read()
                if not (is_due := watch.has_changed()):
                    self._prices, self.is_ready = prices, True
                    if not isinstance(prices, str):
                        self._note(f"prices: {with_keys(prices.description)}")
            if self._closed.wait(_LOOK_SECONDS):
                return

    def _read(self) -> Prices | str:
        try:
            return read_price_file(self._path, self._settings)
        except UserError as error:
            return str(error)
        except Exception as error:  # Were the thread to end, the old prices would stay without a word.
            return f"{self._path}: cannot be read ({type(error).__name__})"


def _machine_zone() -> tzinfo:
    with suppress(KeyError, ValueError, OSError):
        name = os.environ.get("TZ") or str(Path("/etc/localtime").resolve())
        return ZoneInfo(name.lstrip(":").rpartition("zoneinfo/")[2])
    return UTC
