"""Each cycle's terms. The terms file comes before a price feed, and both before the constants."""

from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

from tes_mqtt.errors import UserError
from tes_mqtt.market.numbers import plain, to_units
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect, Save
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.protocol.wire.encoding import MAX_NATURAL
from tes_mqtt.runtime.terms.base_price import PriceFeed
from tes_mqtt.runtime.terms.metered_limits import MeteredLimits
from tes_mqtt.runtime.terms.terms_file import GivenTerms, TermsFile
from tes_mqtt.storage.feeder_settings import FeederSettings

T = TypeVar("T")


class TermsSource:
    def __init__(
        self,
        settings: FeederSettings,
        folder: Path,
        decimals: int,
        alarm: Callable[[Alarm], None],
        prices: PriceFeed | None = None,
        limits: MeteredLimits | None = None,
    ) -> None:
        self._settings = settings
        self._decimals = decimals
        self._alarm = alarm
        self._prices = prices
        self._limits = limits
        name = settings.terms_file
        self._file = TermsFile(folder / name, settings.stale_after_seconds) if name else None

    def __call__(self, start: int) -> Terms:
        settings, prices = self._settings, self._prices
        given = self._or_default(self._file.current, GivenTerms()) if self._file else GivenTerms()
        price = given.base_price
        if price is None:
            price = (
                self._or_default(lambda: prices(start), settings.base_price)
                if prices
                else settings.base_price
            )
        capacity = settings.capacity_kw if given.capacity_kw is None else given.capacity_kw
        export = settings.export_capacity_kw if given.export_capacity_kw is None else given.export_capacity_kw
        terms = Terms(
            base_price=plain(price),
            capacity=self._units(capacity),
            export_capacity=None if export is None else self._units(export),
            reserve=self._units(settings.reserve_kw, round_up=True),
        )
        return self._limits.corrected(terms, start) if self._limits else terms

    def observe(self, effect: Effect) -> None:
        """The coordinator's effects, from which a meter's correction learns what was cleared."""
        if self._limits and isinstance(effect, Save):
            for record in effect.records:
                if isinstance(record, Outcome):
                    self._limits.outcome = record

    def _or_default(self, read: Callable[[], T], default: T) -> T:
        try:
            return read()
        except UserError as error:
            self._alarm(Alarm(AlarmCode.STALE_TERMS, f"{error}; using the defaults in the settings"))
            return default

    def _units(self, kw: Decimal, *, round_up: bool = False) -> int:
        return min(to_units(kw, self._decimals, round_up=round_up), MAX_NATURAL)
