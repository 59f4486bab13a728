"""Plans a store of energy a day ahead: a battery, a car or a tank, in one home or in many.

A plan is a level curve: for each worth of one more kWh, the energy that the store should hold. It is found
backwards from the day's end, with one subtraction and one clip for each half hour. See docs/outlook.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tes_mqtt.appliances.arrays import Floats, Integers, PerHouse
from tes_mqtt.market.bidding import BidRequest
from tes_mqtt.market.outlook import DAY, HALF_HOUR, SLOTS, Outlook, half_hour

# Prices here are shares of the market's span of prices.
_BAND = 0.02
# A full feeder cannot give every store full power, so that counts this many premiums dearer than a trickle.
_HASTE_BY_LEARNT, _HASTE_BY_RECENT = 8, 4
_WORTHS, _LOWEST_WORTH, _HIGHEST_WORTH, _FINEST_WORTHS = 96, -0.4, 1.4, 0.04

_PLAN_SECONDS = 900
_STORES_AT_ONCE = 32  # So that the arrays stay in the processor's cache.
_NUDGE_KWH = 1e-3


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What homes expect as a cycle starts, in 48 slots. The first is the rest of the present half hour.

    An array has a row for each slot. Its last axis has one entry for all the homes, or one for each.
    """

    start: datetime
    seconds: float  # Of the cycle.
    prices: Floats  # With the learnt premium.
    haste: Floats  # What widens the band of a store that buys, where the feeder is expected to be full.
    span: float  # Of the market's prices.

    @classmethod
    def of(cls, outlook: Outlook | None, start: datetime, seconds: float, span: float) -> Self | None:
        """None if there is no outlook, or it has run out."""
        if outlook is None or outlook.price_at(start) is None:
            return None
        times = (start + slot * HALF_HOUR for slot in range(SLOTS))
        known = (when if when < outlook.end else when - DAY for when in times)
        # The last price stands for those that the outlook lacks.
        indices = [max((when - outlook.start) // outlook.step, -1) for when in known]
        by_step = np.array([*zip_longest(outlook.prices, outlook.premiums, fillvalue=0)], dtype=float)
        bases, premiums = by_step.T[:, indices, np.newaxis]
        haste = _HASTE_BY_LEARNT * premiums.clip(min=0)
        haste += _HASTE_BY_RECENT * max(float(outlook.recent_premium), 0)
        return cls(start=start, seconds=seconds, prices=bases + premiums, haste=haste, span=span)

    @classmethod
    def asked(cls, request: BidRequest) -> Self | None:
        seconds = (request.end - request.start).total_seconds()
        return cls.of(request.outlook, request.start, seconds, float(request.grid.span))

    @classmethod
    def joined(cls, forecasts: Sequence[Self]) -> Self:
        """Side by side. They must be of one cycle."""
        return replace(
            forecasts[0],
            prices=np.hstack([each.prices for each in forecasts]),
            haste=np.hstack([each.haste for each in forecasts]),
        )

    def of_homes(self, homes: Integers | slice) -> Self:
        if self.prices.shape[-1] == 1:
            return self
        return replace(self, prices=self.prices[:, homes], haste=self.haste[:, homes])

    @property
    def band(self) -> float:
        """The prices between no power and full power, on a feeder that has room."""
        return _BAND * self.span

    @cached_property
    def ends(self) -> Floats:
        """Of the slots, in hours from the cycle's start. It is a column, as is all that goes by slot."""
        first = (half_hour(self.start) + 1) / 2 - self.start.timestamp() / 3600
        return first + np.arange(SLOTS)[:, np.newaxis] / 2

    @cached_property
    def hours(self) -> Floats:
        return np.diff(self.ends, axis=0, prepend=0)

    @cached_property
    def worths(self) -> Floats:
        """Closest together around the median price."""
        middle, fine = np.median(self.prices), _FINEST_WORTHS * self.span
        lowest = min(_LOWEST_WORTH * self.span, self.prices.min() - fine)
        highest = max(_HIGHEST_WORTH * self.span, self.prices.max() + 10 * fine)
        ends = np.arcsinh((np.array([lowest, highest]) - middle) / fine)
        worths: Floats = middle + fine * np.sinh(np.linspace(ends[0], ends[1], _WORTHS))
        return worths


class Store(NamedTuple):
    """A field is one number, a value for each store, or a row of those for each slot. Energy is in kWh."""

    top: PerHouse  # The most that it can hold.
    charge_kw: Floats
    # The level at the day's end falls by `end_range`, from the top, as the worth passes `end_worth`.
    end_range: PerHouse
    end_worth: PerHouse
    end_band: PerHouse
    low: PerHouse = 0  # The least that it should hold.
    give: PerHouse = 0  # How far below `low` its owner lets it fall,
    gives_from: PerHouse = 0  # beginning at this worth,
    gives_over: PerHouse = 1  # and wholly at this much more.
    discharge_kw: PerHouse = 0
    efficiency: PerHouse = 1
    wear_price: PerHouse = 0  # On each kWh in or out.
    drawn: PerHouse = 0
    kept: PerHouse = 1  # The share of today's energy that has not leaked away by a slot's end.


class Worth(NamedTuple):
    """What one more kWh is worth to each store at the end of a cycle."""

    worths: Floats
    levels: Floats  # A falling row for each store.

    def at(self, kwh: Floats) -> Floats:
        stores = np.arange(kwh.size)
        above = (self.levels > kwh[:, np.newaxis]).sum(axis=1).clip(1, _WORTHS - 1)
        more, less = self.levels[stores, above - 1], self.levels[stores, above]
        between = np.clip((more - kwh) / np.maximum(more - less, 1e-12), 0, 1)
        worth: Floats = self.worths[above - 1] + between * (self.worths[above] - self.worths[above - 1])
        return worth

    def across(self, kwh: Floats, change_kwh: Floats) -> tuple[Floats, Floats]:
        """Just inside each end of a change, since the curve is flat where a store is full or empty."""
        nudge = np.clip(change_kwh / 2, -_NUDGE_KWH, _NUDGE_KWH)
        return self.at(kwh + nudge), self.at(kwh + change_kwh - nudge)


class Planner:
    """Keeps the plan for one kind of store, and makes a new one each quarter of an hour."""

    def __init__(self) -> None:
        self._quarter: float | None = None

    def worth(self, forecast: Forecast, store: Callable[[], Store]) -> Worth:
        """`store` is called only for a new plan."""
        now = forecast.start.timestamp()
        if now // _PLAN_SECONDS != self._quarter:
            self._levels, self._gains = _plan(store(), forecast)
            self._quarter, self._planned_with = now // _PLAN_SECONDS, forecast
        first = self._planned_with
        hours_after = first.ends[0] - (now + forecast.seconds - first.start.timestamp()) / 3600
        return Worth(first.worths, self._levels - self._gains * max(hours_after / first.hours[0], 0))


def careful_price(held: PerHouse, typical_price: float, price_spread: float) -> Floats:
    """What a car or tank acts on once it has dropped its plan, since `held` was low only while it waited."""
    price: Floats = np.maximum(held, typical_price) + price_spread / 2
    return price


def share_of_power(prices: PerHouse, none_at: Floats, full_at: Floats) -> Floats:
    """From 0 to 1, and NaN for a store that has no plan."""
    return np.clip((prices - none_at) / (full_at - none_at), 0, 1)


def _plan(store: Store, forecast: Forecast) -> tuple[Floats, Floats]:
    """Each store's level at the end of the first slot, and what it gains in that slot, for each worth."""
    count = store.charge_kw.shape[-1]
    # By slot, store and worth. Single precision is exact to a hundredth of a Wh, and takes half the time.
    fields = [np.array(field, np.float32, ndmin=2)[..., np.newaxis] for field in store]
    levels, gains = np.empty((2, count, _WORTHS))
    for first in range(0, count, _STORES_AT_ONCE):
        some = slice(first, first + _STORES_AT_ONCE)
        part = Store._make(field[:, some] if field.shape[1] > 1 else field for field in fields)
        levels[some], gains[some] = _backwards(part, forecast.of_homes(some), forecast.worths)
    # A car that was away has no plan. Should it come home, it waits for the next.
    levels[np.atleast_2d(store.charge_kw)[0] == 0] = -1e9
    return levels, gains


def _backwards(store: Store, forecast: Forecast, all_worths: Floats) -> tuple[Floats, Floats]:
    """Levels are counted in today's energy, which is what they would be if nothing leaked."""
    by_slot = forecast.prices, forecast.haste, forecast.hours
    prices, haste, hours = (each.astype(np.float32)[..., np.newaxis] for each in by_slot)
    band, efficiency, kept = forecast.band, store.efficiency, np.asarray(store.kept)
    worths = all_worths.astype(np.float32)
    buys_from, buys_over = prices + store.wear_price - band / 2, band + haste
    buying = _ramp(worths, buys_from * kept / efficiency, buys_over * kept / efficiency)
    gains = buying * (store.charge_kw * hours * efficiency / kept)
    gains -= store.drawn / kept
    if np.any(store.discharge_kw):
        selling = _ramp(
            worths, (prices - store.wear_price + band / 2) * kept * efficiency, -band * kept * efficiency
        )
        gains -= selling * (store.discharge_kw * hours / efficiency / kept)
    floors = store.low / kept
    if np.any(store.give):
        giving = _ramp(worths, store.gives_from * kept / efficiency, store.gives_over * kept / efficiency)
        floors = floors - giving * (store.give / kept)
    floors, tops = (np.broadcast_to(each, gains.shape) for each in (floors, store.top / kept))

    short = store.end_range * _ramp(worths, store.end_worth - store.end_band / 2, store.end_band)
    level = (store.top - short)[0] / kept[-1] + np.zeros_like(gains[0])
    for slot in reversed(range(SLOTS)):
        np.minimum(np.maximum(level, floors[slot], out=level), tops[slot], out=level)
        if slot:
            level -= gains[slot]
    return level, gains[0]


def _ramp(worths: NDArray[np.floating], start: PerHouse, width: PerHouse) -> Floats:
    """0 at the worth `start`, and 1 at `width` beyond it."""
    shares: Floats = np.multiply(worths - start, 1 / width)
    return shares.clip(0, 1, out=shares)
