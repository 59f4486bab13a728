"""Home batteries. Power is in kW at the meter: positive when charging, negative when discharging."""

from dataclasses import dataclass, field
from math import exp

import numpy as np

from tes_mqtt.appliances.appliance import Appliance, Moment, Readings, fill_nan, statistics
from tes_mqtt.appliances.arrays import Floats, PerHouse
from tes_mqtt.appliances.balance import Adjustable
from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.appliances.planner import Forecast, Planner, Store, share_of_power
from tes_mqtt.appliances.ranges import Draws, Range, Ranges, ranged
from tes_mqtt.appliances.settings import ApplianceSettings, single_home
from tes_mqtt.settings.fields import key

_BANDS_PER_SPREAD = 6  # From idle to full power takes a sixth of the price spread.
_PRICE_MEMORY_SECONDS = 86_400


@dataclass(frozen=True, kw_only=True)
class Charge:
    stored_kwh: Floats = field(repr=False)
    usual_price: Floats  # About the last day's mean.


@dataclass(frozen=True, kw_only=True)
class Batteries(Appliance[Charge]):
    NAME = "battery"
    TAKES_SPARE_SUN = True

    capacity_kwh: Floats
    power_kw: Floats
    reserve: PerHouse = 0.2  # The share that is never discharged.
    efficiency: PerHouse = 0.94  # Each way.
    wear_price: float = 0.023  # Per kWh.
    typical_price: float  # Stands for the usual price until some have been heard.
    price_spread: float

    def first_state(self) -> Charge:
        """Halfway between the reserve and full."""
        usual_price = np.full(self.capacity_kwh.size, self.typical_price)
        return Charge(stored_kwh=self.capacity_kwh * (1 + self.reserve) / 2, usual_price=usual_price)

    def limits_kw(self, around: Surroundings) -> tuple[PerHouse, PerHouse]:
        return -self.power_kw, self.power_kw

    def curves_kw(self, state: Charge, now: Moment, prices: Floats) -> Floats:
        return self.kw_at(state, now.seconds, prices[:, np.newaxis], now.plans.get(self.NAME))

    def respond(
        self, state: Charge, now: Moment, prices: Floats, spare_kw: Floats
    ) -> tuple[Charge, Adjustable]:
        """Usually, a battery stores its home's spare sun and covers its load. Without panels it rests."""
        ends_kw = self.range_kw(state, now.seconds)
        kw = self.kw_at(state, now.seconds, prices, now.plans.get(self.NAME))
        return state, Adjustable(fill_nan(kw, np.clip(spare_kw, *ends_kw)), *ends_kw)

    def finish(self, state: Charge, now: Moment, prices: Floats, kw: Floats) -> tuple[Charge, Readings]:
        state = self.advance(state, now.seconds, kw, prices)
        return state, statistics(
            "battery_charge_{}", state.stored_kwh / self.capacity_kwh, "min", "mean", "max"
        )

    def plan(self, state: Charge, now: Moment, forecast: Forecast, planner: Planner) -> Floats:
        return self.planned(state, forecast, planner)

    def prices_without_plan(self, state: Charge, now: Moment, prices: Floats) -> Floats:
        """It may sell, but it stores only its own home's spare sun."""
        return np.where(self.kw_at(state, now.seconds, prices) < 0, prices, np.nan)

    def planned(self, charge: Charge, forecast: Forecast, planner: Planner) -> Floats:
        """Four rows of prices: for no power and full power in buying, and then in selling."""
        worth = planner.worth(forecast, lambda: self._store(forecast))
        lowest_kwh, highest_kwh = np.multiply(
            self.range_kw(charge, forecast.seconds), forecast.seconds / 3600
        )
        kwh, efficiency = charge.stored_kwh - self.reserve * self.capacity_kwh, self.efficiency
        margin = self.wear_price - forecast.band / 2
        buying = np.array(worth.across(kwh, highest_kwh * efficiency)) * efficiency - margin
        selling = np.array(worth.across(kwh, lowest_kwh / efficiency)) / efficiency + margin
        buying[1] -= forecast.band + forecast.haste[0]
        selling[1] += forecast.band
        return np.concatenate([buying, selling])

    def _store(self, forecast: Forecast) -> Store:
        usable_kwh, mean_price = (1 - self.reserve) * self.capacity_kwh, forecast.prices.mean(axis=0)
        return Store(
            top=usable_kwh,
            charge_kw=self.power_kw,
            discharge_kw=self.power_kw,
            efficiency=self.efficiency,
            wear_price=self.wear_price,
            end_range=usable_kwh,
            end_worth=mean_price,
            end_band=np.maximum(abs(mean_price), forecast.band),
        )

    def range_kw(self, charge: Charge, seconds: float) -> tuple[Floats, Floats]:
        """The fastest discharge, which is negative, and the fastest charge that can last the cycle."""
        hours = seconds / 3600
        spare_kwh = (charge.stored_kwh - self.reserve * self.capacity_kwh) * self.efficiency
        room_kwh = (self.capacity_kwh - charge.stored_kwh) / self.efficiency
        return -np.clip(spare_kwh / hours, 0, self.power_kw), np.clip(room_kwh / hours, 0, self.power_kw)

    def kw_at(self, charge: Charge, seconds: float, prices: PerHouse, plan: Floats | None = None) -> Floats:
        """A column of prices gives a row of batteries for each. The emptier one is, the more it will pay."""
        lowest_kw, highest_kw = self.range_kw(charge, seconds)
        fullness = (charge.stored_kwh / self.capacity_kwh - self.reserve) / (1 - self.reserve)
        worth = np.maximum(charge.usual_price, 0) * (1.5 - np.clip(fullness, 0, 1))
        buys_below = worth * self.efficiency - self.wear_price
        sells_above = worth / self.efficiency + self.wear_price
        band = self.price_spread / _BANDS_PER_SPREAD
        buying, selling = (buys_below - prices) / band, (prices - sells_above) / band
        if plan is not None:
            buying = fill_nan(share_of_power(prices, *plan[:2]), buying)
            selling = fill_nan(share_of_power(prices, *plan[2:]), selling)
        kw: Floats = highest_kw * np.clip(buying, 0, 1) + lowest_kw * np.clip(selling, 0, 1)
        return kw

    def advance(self, charge: Charge, seconds: float, kw: Floats, prices: PerHouse) -> Charge:
        """`kw` must be within `range_kw`. A price is NaN where there was none."""
        gained_kwh = np.where(kw > 0, kw * self.efficiency, kw / self.efficiency) * seconds / 3600
        # The limits only take off a float's rounding.
        least_kwh = np.minimum(self.reserve * self.capacity_kwh, charge.stored_kwh)
        return Charge(
            stored_kwh=np.clip(charge.stored_kwh + gained_kwh, least_kwh, self.capacity_kwh),
            usual_price=remembered(charge.usual_price, prices, seconds),
        )


def remembered(usual_price: Floats, prices: PerHouse, seconds: float) -> Floats:
    """The usual price, after `prices` have held for `seconds`."""
    weight = 1 - exp(-seconds / _PRICE_MEMORY_SECONDS)
    return np.where(np.isnan(prices), usual_price, usual_price + weight * (prices - usual_price))


class BatterySettings(ApplianceSettings):
    capacity_kwh: float = key("The energy that the battery holds when full.", ..., ge=0.1, le=10_000)
    power_kw: float = key("The fastest charge and discharge.", ..., ge=0.1, le=10_000)
    reserve_percent: float = key("The charge that is never used.", 20, ge=0, le=95)
    efficiency_percent: float = key("The efficiency of charging, and of discharging.", 94, ge=50, le=100)
    wear_price: float = key("The cost of wear for each kWh in or out.", 0.023, ge=0, le=1e9)

    def simulated(self) -> Batteries:
        return self.battery()

    def battery(self) -> Batteries:
        return Batteries(
            capacity_kwh=single_home(self.capacity_kwh),
            power_kw=single_home(self.power_kw),
            reserve=self.reserve_percent / 100,
            efficiency=self.efficiency_percent / 100,
            wear_price=self.wear_price,
            typical_price=self.typical_price,
            price_spread=self.price_spread,
        )


class BatteryRanges(Ranges):
    battery_kwh: Range = ranged((10.8, 16.2), 0.1, 1000, "A home battery's capacity.")
    battery_kw: Range = ranged((4, 6), 0.1, 1000, "A home battery's power.")

    def draw_batteries(self, uniform: Draws, house: Ramp) -> Batteries:
        return Batteries(
            capacity_kwh=uniform(*self.battery_kwh),
            power_kw=uniform(*self.battery_kw),
            typical_price=self.typical_price,
            price_spread=self.price_spread,
        )
