"""The base prices of the coming hours, and the premium that a device learns to expect on top of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from typing import Self

from tes_mqtt.market.grid import PremiumGrid
from tes_mqtt.market.numbers import EXACT

HALF_HOUR, DAY = timedelta(minutes=30), timedelta(days=1)
SLOTS = DAY // HALF_HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Of the market's span of prices. A learnt premium fulfils itself, so one bad morning must not teach much.
_CAP = Decimal("0.05")
_NEIGHBOURS = range(-2, 3)  # A rush does not come at the same half hour every day.
_RECENT_WEIGHT = Decimal("0.25")  # Of the latest cycle.
_SHORT = Context(prec=6, Emin=-12)


def half_hour(when: datetime) -> int:
    """Counted from 1970 in UTC."""
    return (when - _EPOCH) // HALF_HOUR


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """The base prices of the coming hours, one for each `step` from `start`. No one is billed on them."""

    start: datetime
    prices: tuple[Decimal, ...]
    step: timedelta = HALF_HOUR
    premiums: tuple[Decimal, ...] = ()  # What this device has learnt to expect on top of each price.
    recent_premium: Decimal = Decimal(0)  # About the mean of the last four cycles.

    @property
    def end(self) -> datetime:
        return self.start + len(self.prices) * self.step

    def slots(self) -> list[tuple[datetime, Decimal, Decimal]]:
        """Each step's start, its base price, and the price that is expected with the premium."""
        starts = (self.start + index * self.step for index in range(len(self.prices)))
        return [(at, base, base + self.premium_at(at)) for at, base in zip(starts, self.prices, strict=True)]

    def price_at(self, when: datetime) -> Decimal | None:
        """The base price, or None for a time outside the outlook."""
        return self.prices[(when - self.start) // self.step] if self.start <= when < self.end else None

    def premium_at(self, when: datetime) -> Decimal:
        index = (when - self.start) // self.step
        return self.premiums[index] if 0 <= index < len(self.premiums) else Decimal(0)


def look_ahead(
    now: datetime, known: Callable[[datetime], Decimal | None], slots: int = SLOTS
) -> Outlook | None:
    """The outlook from the present half hour on, or None if `known` has no price for that.

    A price that is not known is that of a day before, or else the one before it.
    """
    start = _EPOCH + half_hour(now) * HALF_HOUR
    quarters: list[Decimal] = []
    for quarter in range(2 * slots):
        when = max(start + quarter * HALF_HOUR / 2, now)
        guesses = (known(when - days * DAY) for days in range(2 + quarter // (2 * SLOTS)))
        price = next((each for each in guesses if each is not None), quarters[-1] if quarters else None)
        if price is None:
            return None
        quarters.append(price)
    pairs = zip(quarters[::2], quarters[1::2], strict=True)
    return Outlook(start=start, prices=tuple(EXACT.divide(EXACT.add(*pair), 2) for pair in pairs))


@dataclass(frozen=True)
class LearntPremium:
    """How far above the base price each half hour of the day, in UTC, has cleared.

    A greater premium is believed at once and a smaller one by half, since hope overloads the feeder.
    """

    means: tuple[Decimal, ...] = (Decimal(0),) * SLOTS
    recent: Decimal = Decimal(0)
    present: int = 0  # The half hour that `total` and `cycles` are of.
    total: Decimal = Decimal(0)
    cycles: int = 0

    def after(self, start: datetime, price: Decimal, grid: PremiumGrid) -> Self:
        """Once the cycle that began at `start` has cleared at `price`."""
        premium, cap = max(price - grid.base, -grid.span), _CAP * grid.span
        learnt = self if half_hour(start) == self.present else self._moved_to(half_hour(start))
        return replace(
            learnt,
            recent=_SHORT.fma(_RECENT_WEIGHT, premium - self.recent, self.recent),
            total=learnt.total + min(max(premium, -cap), cap),
            cycles=learnt.cycles + 1,
        )

    def added_to(self, outlook: Outlook) -> Outlook:
        times = (outlook.start + index * outlook.step for index in range(len(outlook.prices)))
        premiums = tuple(self._around(half_hour(when)) for when in times)
        return replace(outlook, premiums=premiums, recent_premium=self.recent)

    def _around(self, slot: int) -> Decimal:
        total = sum(self.means[(slot + away) % SLOTS] for away in _NEIGHBOURS)
        return _SHORT.divide(total, len(_NEIGHBOURS))

    def _moved_to(self, present: int) -> Self:
        means, slot = list(self.means), self.present % SLOTS
        if self.cycles:
            today, before = _SHORT.divide(self.total, self.cycles), means[slot]
            means[slot] = today if abs(today) > abs(before) else _SHORT.divide(today + before, 2)
        return type(self)(tuple(means), self.recent, present)
