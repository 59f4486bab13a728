"""Whole homes: each bids the sum of its appliances, and then keeps to that bid."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple, Self

import numpy as np

from tes_mqtt.appliances.appliance import Appliance, Moment, Readings
from tes_mqtt.appliances.arrays import Bools, Floats, Integers, PerHouse
from tes_mqtt.appliances.balance import Adjustable, balanced
from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.model import stretches
from tes_mqtt.appliances.planner import Forecast, Planner
from tes_mqtt.inputs.series import Weather

HomeState = dict[str, Any]  # Each appliance's own, by its name.

_BALANCED = ("battery", "ev", "solar")  # In the order that `balanced` takes them.


class Owned(NamedTuple):
    """A model with an entry for each of the `homes` that have the appliance."""

    homes: Integers
    model: Appliance[Any]


class Usage(NamedTuple):
    """One cycle. Powers are means over it, with a value for each home."""

    net_kw: Floats
    appliances_kw: dict[str, Floats]  # Of those that some home has. The rest of the net is other load.
    readings: Readings


class Homes:
    def __init__(self, count: int, appliances: Iterable[Owned]) -> None:
        self.count = count
        self.appliances = {each.model.NAME: each for each in appliances if each.homes.size}
        self._planners = {name: Planner() for name in self.appliances}

    @classmethod
    def single(cls, models: Iterable[Appliance[Any]]) -> Self:
        return cls(1, (Owned(np.zeros(1, dtype=np.int64), model) for model in models))

    def first_state(self) -> HomeState:
        return {name: model.first_state() for name, (_, model) in self.appliances.items()}

    def limits_kw(self, around: Surroundings) -> tuple[Floats, Floats]:
        """The least and the most that each home could bid. The least does not depend on `around`."""
        least_kw, most_kw = np.zeros((2, self.count))
        for homes, model in self.appliances.values():
            for total_kw, kw in zip((least_kw, most_kw), model.limits_kw(around), strict=True):
                total_kw[homes] += kw
        return least_kw, most_kw

    def planned(self, state: HomeState, now: Moment, forecast: Forecast | None) -> Moment:
        """`now`, with the plans of the homes' stores if there is a forecast."""
        if forecast is None:
            return now
        plans = {
            name: model.plan(state[name], now, forecast.of_homes(homes), self._planners[name])
            for name, (homes, model) in self.appliances.items()
        }
        return replace(now, plans={name: plan for name, plan in plans.items() if plan is not None})

    def followed_by(self, now: Moment, awarded: Bools) -> Moment:
        """Only the auction keeps all from starting in one cheap half hour, so a plan needs an award."""
        plans = {
            name: np.where(awarded[self.appliances[name].homes], plan, np.nan)
            for name, plan in now.plans.items()
        }
        return replace(now, plans=plans, dropped=~awarded)

    def curves_kw(self, state: HomeState, now: Moment, prices: Floats) -> Floats:
        """Each home's net load, never understated: a row for each of the rising `prices`."""
        kw = np.zeros((prices.size, self.count))
        for name, (homes, model) in self.appliances.items():
            kw[:, slice(None) if homes.size == self.count else homes] += model.curves_kw(
                state[name], now, prices
            )
        return kw

    def advance(
        self, state: HomeState, now: Moment, prices: Floats | None = None, bids_kw: Floats | None = None
    ) -> tuple[HomeState, Usage]:
        """Each home follows its price and keeps to its bid at that price.

        One whose price is NaN is on its usual controls, as all are when `prices` is None.
        One whose bid is NaN is not bound by it.
        """
        prices = np.full(self.count, np.nan) if prices is None else prices
        state, wanted = self._respond(state, now, prices)
        kw = {name: wanted[name].kw for name in self.appliances}
        if bids_kw is not None:
            gap_kw = np.where(np.isnan(prices + bids_kw), 0, bids_kw - sum(kw.values()))
            absent = Adjustable.fixed(np.zeros(self.count))
            settled_kw = balanced(gap_kw, *(wanted.get(name, absent) for name in _BALANCED))
            kw |= zip(_BALANCED, settled_kw, strict=True)

        net_kw, appliances_kw, readings = np.zeros(self.count), {}, Readings()
        for name, (homes, model) in self.appliances.items():
            state[name], own = model.finish(state[name], now, prices[homes], kw[name][homes])
            net_kw += kw[name]
            appliances_kw[name] = self._spread(homes, kw[name][homes] - model.other_kw(now.around))
            readings |= own
        return state, Usage(net_kw, appliances_kw, readings)

    def coast(
        self,
        state: HomeState,
        weather: Weather,
        start: datetime,
        end: datetime,
        level: Callable[[datetime], PerHouse | None] = lambda _when: None,
    ) -> HomeState:
        """Pass the time on the usual controls. `level` gives that of the other load."""
        for when, seconds in stretches(start, end):
            state, _ = self.advance(state, Moment.of(weather, when, seconds, nearest=True, level=level(when)))
        return state

    def _respond(
        self, state: HomeState, now: Moment, prices: Floats
    ) -> tuple[HomeState, dict[str, Adjustable]]:
        begun, wanted, spare_kw = {}, {}, np.zeros(self.count)
        panels = self.appliances.get("solar")
        has_panels = self._spread(panels.homes, np.ones(panels.homes.size)) if panels else 0
        for homes, model in sorted(self.appliances.values(), key=lambda each: each.model.TAKES_SPARE_SUN):
            name, heard = model.NAME, prices[homes]
            if now.dropped is not None:
                heard = np.where(
                    now.dropped[homes], model.prices_without_plan(state[name], now, heard), heard
                )
            begun[name], own = model.respond(state[name], now, heard, (has_panels * spare_kw)[homes])
            wanted[name] = Adjustable(*(self._spread(homes, each) for each in own))
            spare_kw -= wanted[name].kw
        return begun, wanted

    def _spread(self, homes: Integers, values: Floats) -> Floats:
        if homes.size == self.count:
            return values
        everyone = np.zeros(self.count)
        everyone[homes] = values
        return everyone
