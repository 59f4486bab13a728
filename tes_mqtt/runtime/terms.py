"""A live coordinator's base price and capacity: constants, or a file that something else keeps current."""

import time
from collections.abc import Callable
from pathlib import Path

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import read_toml
from tes_mqtt.market.numbers import plain, to_units
from tes_mqtt.protocol.effects import Alarm, AlarmCode
from tes_mqtt.protocol.records import Terms
from tes_mqtt.protocol.wire.encoding import MAX_NATURAL
from tes_mqtt.storage.files import FileWatch
from tes_mqtt.storage.settings import FeederSettings, Kilowatts, PricePerKwh, Versioned


class TermsFile(Versioned):
    """A value that is left out keeps the constant from the settings."""

    base_price: PricePerKwh | None = None
    capacity_kw: Kilowatts | None = None


class TermsSource:
    def __init__(
        self, settings: FeederSettings, folder: Path, decimals: int, alarm: Callable[[Alarm], None]
    ) -> None:
        self._settings = settings
        self._decimals = decimals
        self._alarm = alarm
        self._watch = FileWatch(folder / settings.terms_file) if settings.terms_file else None
        self._read: TermsFile | None = None

    def __call__(self, _start: int) -> Terms:
        settings, given = self._settings, TermsFile()
        if self._watch:
            try:
                given = self._current(self._watch)
            except UserError as error:
                self._alarm(Alarm(AlarmCode.STALE_TERMS, f"{error}; using the defaults in the settings"))
        capacity = settings.capacity_kw if given.capacity_kw is None else given.capacity_kw
        return Terms(
            base_price=plain(settings.base_price if given.base_price is None else given.base_price),
            capacity=min(to_units(capacity, self._decimals), MAX_NATURAL),
            reserve=min(to_units(settings.reserve_kw, self._decimals, round_up=True), MAX_NATURAL),
        )

    def _current(self, watch: FileWatch) -> TermsFile:
        if watch.has_changed() or self._read is None:
            self._read = None
            self._read = read_toml(watch.path, TermsFile)
        if self._read.base_price is None and self._read.capacity_kw is None:
            raise UserError(f"{watch.path}: it sets neither base_price nor capacity_kw")
        try:
            age = time.time() - watch.path.stat().st_mtime
        except OSError as error:
            raise UserError(f"{watch.path}: {error.strerror}") from None
        if abs(age) > self._settings.stale_after_seconds:
            raise UserError(f"{watch.path}: stale, last written {age:,.0f} s ago")
        return self._read
