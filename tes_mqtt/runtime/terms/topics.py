"""Numbers that arrive unsigned on MQTT topics: a price, and a meter's readings. Times are monotonic."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.text import quoted
from tes_mqtt.market.numbers import plain, to_decimal
from tes_mqtt.protocol.effects import Message
from tes_mqtt.storage.feeder_settings import FeederSettings

Clock = Callable[[], float]
Range = tuple[Decimal, Decimal]

# Unless the settings give a range, a value is absurd beyond this many times the market's own scale.
ABSURD_FACTOR = 10
_KILOWATTS = {"W": Decimal("0.001"), "kW": Decimal(1), "MW": Decimal(1000)}


def number_in(payload: bytes, key: str | None) -> Decimal:
    """The payload itself, or what `key` names in its JSON. Dots in the key lead into nested objects."""
    text = payload.decode("utf-8-sig", "replace").strip()
    value: object = text
    with suppress(ValueError, RecursionError):
        value = json.loads(text)
    if key is not None:
        for name in [key] if isinstance(value, dict) and key in value else key.split("."):
            if not isinstance(value, dict) or name not in value:
                raise ValueError(f"{quoted(text)} has no key {quoted(key)}")
            value = value[name]
    with suppress(ValueError):
        if isinstance(value, str | int | float):
            return to_decimal(float(value) if isinstance(value, str) else value)
    raise ValueError(f"{quoted(text)} is not a number{', and no key is set' * (key is None and '{' in text)}")


def check_range(value: Decimal, ends: Range, key: str) -> Decimal:
    if not ends[0] <= value <= ends[1]:
        raise ValueError(f"{float(value):g} is outside {key}, {plain(ends[0])} to {plain(ends[1])}")
    return value


class PriceTopic:
    def __init__(self, settings: FeederSettings, clock: Clock = time.monotonic) -> None:
        self.topic = settings.price_topic
        self._settings, self._clock = settings, clock
        self._last: tuple[bytes, float] | None = None

    @property
    def is_ready(self) -> bool:
        return self._last is not None

    def hear(self, message: Message) -> None:
        # The broker hands over its stored copy at every reconnection, which makes it no fresher.
        if not (message.retained and self._last and self._last[0] == message.payload):
            self._last = message.payload, self._clock()

    def __call__(self, _start: int) -> Decimal:
        if self._last is None:
            raise UserError(f"topic {self.topic}: no price has arrived")
        payload, heard_at = self._last
        if (age := self._clock() - heard_at) > self._settings.stale_after_seconds:
            raise UserError(f"topic {self.topic}: stale, last heard {age:,.0f} s ago")
        try:
            price = number_in(payload, self._settings.price_key)
        except ValueError as error:
            raise UserError(f"topic {self.topic}: {error}") from None
        return price.scaleb(-3) if self._settings.price_unit == "MWh" else price


class Meter:
    """Each reading of power holds until the next, or until it is stale. Memory does not grow with them."""

    def __init__(self, settings: FeederSettings, clock: Clock = time.monotonic) -> None:
        self.topic = settings.meter_topic
        self._settings, self._clock = settings, clock
        scale = ABSURD_FACTOR * max(settings.capacity_kw, settings.export_capacity_kw or Decimal(0))
        self._range = settings.meter_range_kw or (-scale, scale)
        self._kw: float | None = None
        self._heard_at = self._summed_to = self._since = clock()
        self._kw_seconds = self._seconds = 0.0
        self._refusal: str | None = None  # Of the last absurd reading since `_since`.

    def hear(self, message: Message) -> None:
        if message.retained:  # Of unknown age.
            return
        self._heard_at = self._sum_up()
        try:
            kw = number_in(message.payload, self._settings.meter_key) * _KILOWATTS[self._settings.meter_unit]
            self._kw = float(check_range(kw, self._range, "meter_range_kw"))
        except ValueError as error:
            self._kw, self._refusal = None, str(error)

    def take_mean(self) -> tuple[float | None, str | None]:
        """The mean kW since the last call, if it can be trusted, and whatever was wrong in that time."""
        now = self._sum_up()
        mean, problem = None, self._refusal
        if (age := now - self._heard_at) > self._settings.meter_stale_seconds:
            problem = f"stale, nothing heard for {age:,.0f} s"
        elif self._kw is None:
            problem = problem or "no usable reading has arrived"
        elif not self._seconds or 2 * self._seconds < now - self._since:
            problem = problem or "readings cover less than half of the last cycle"
        else:
            mean = self._kw_seconds / self._seconds
        self._since, self._kw_seconds, self._seconds, self._refusal = now, 0.0, 0.0, None
        return mean, problem and f"topic {self.topic}: {problem}"

    def _sum_up(self) -> float:
        now = self._clock()
        held = min(now, self._heard_at + self._settings.meter_stale_seconds) - self._summed_to
        if self._kw is not None and held > 0:
            self._kw_seconds += self._kw * held
            self._seconds += held
        self._summed_to = now
        return now
