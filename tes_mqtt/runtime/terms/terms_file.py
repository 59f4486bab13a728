"""A small TOML file of terms, which another program keeps current."""

import time
from pathlib import Path

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import read_toml
from tes_mqtt.storage.amounts import Kilowatts, PricePerKwh
from tes_mqtt.storage.files import FileWatch
from tes_mqtt.storage.settings import Versioned


class GivenTerms(Versioned):
    """A value that is left out stays as it would be without the file."""

    base_price: PricePerKwh | None = None
    capacity_kw: Kilowatts | None = None
    export_capacity_kw: Kilowatts | None = None


class TermsFile:
    def __init__(self, path: Path, stale_seconds: int) -> None:
        self._watch = FileWatch(path)
        self._stale_seconds = stale_seconds
        self._read: GivenTerms | None = None

    def current(self) -> GivenTerms:
        path = self._watch.path
        if self._watch.has_changed() or self._read is None:
            self._read = None
            self._read = read_toml(path, GivenTerms)
        if self._read == GivenTerms():
            raise UserError(f"{path}: it sets neither base_price, capacity_kw nor export_capacity_kw")
        try:
            age = time.time() - path.stat().st_mtime
        except OSError as error:
            raise UserError(f"{path}: {error.strerror}") from None
        if abs(age) > self._stale_seconds:
            raise UserError(f"{path}: stale, last written {age:,.0f} s ago")
        return self._read
