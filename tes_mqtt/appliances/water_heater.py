"""Electric water heaters, each one well-mixed tank behind a mixing valve. Units are °F, gallons and Btu."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from math import ceil
from typing import Self

import numpy as np
from pydantic import model_validator

from tes_mqtt.appliances.appliance import Appliance, Moment, Readings, fill_nan, statistics
from tes_mqtt.appliances.arrays import GOLDEN_RATIO, Floats, PerHouse, in_celsius, lots
from tes_mqtt.appliances.balance import Adjustable
from tes_mqtt.appliances.house.building import BTU_H_PER_KW
from tes_mqtt.appliances.house.gains import Surroundings
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.appliances.house.thermostats import Cycle, PowerStage, State, never_rising, run
from tes_mqtt.appliances.planner import Forecast, Planner, Store, careful_price
from tes_mqtt.appliances.ranges import Draws, Range, Ranges, ranged
from tes_mqtt.appliances.settings import Hour, ThermalSettings, single_home, to_fahrenheit
from tes_mqtt.inputs.series import fahrenheit
from tes_mqtt.market.outlook import SLOTS, half_hour
from tes_mqtt.settings.fields import key

_LITRES_PER_GALLON = 3.785411784
_WATER_RANGE_F = (fahrenheit(30), fahrenheit(85))
_TANK_BAND_F = 10.0  # A drawn tank's deadband, and the most that a price moves its setpoint.
_TANK_RANGE_F = (105.0, 140.0)

_BTU_PER_GALLON_F = 62.4 / 7.4805195
_LONGEST_STEP_SECONDS = 60
_TAP_GALLONS_PER_HOUR = 1.7 * 60
# The medium-use day of the US rating test (UEF): gallons, by hour after the first draw.
_DRAWS = {0: 17, 1: 9, 10: 9, 11: 5, 12: 3, 16: 5, 17: 7}
_DRAW_HOURS = np.ravel([(hour, hour + gallons / _TAP_GALLONS_PER_HOUR) for hour, gallons in _DRAWS.items()])
_DRAWN_GALLONS = np.cumsum(np.ravel([(0, gallons) for gallons in _DRAWS.values()]))
# A simulated home misjudges its use by this share and this many hours, as root mean squares.
_USE_ERROR, _TIMING_ERROR_HOURS = 0.3, 0.75
_LATEST_DAY_WEIGHT = 0.3  # In the use that a real tank learns.


@dataclass(frozen=True, kw_only=True)
class WaterHeaters:
    """The element starts a deadband below the setpoint, and stops at the setpoint."""

    ramp: Ramp  # With `heats` set.
    deadband_f: Floats
    gallons: Floats
    element_kw: Floats
    loss_btu_h_f: PerHouse = 3.0
    inlet_f: float = 60
    room_f: float = 68
    tap_f: float = 105

    def curves_kw(self, tanks: State, tap_gallons: PerHouse, seconds: float, prices: Floats) -> Floats:
        """A row for each of the rising `prices`. `tap_gallons` is the warm water used in the cycle."""
        cycle = self._cycle(tanks, tap_gallons, seconds)
        centres_f = self._centres_f(cycle, self.ramp.setpoints_f(prices[:, np.newaxis]))
        return never_rising(run(cycle, tanks, centres_f).kw)

    def advance(
        self, tanks: State, tap_gallons: PerHouse, seconds: float, setpoints_f: Floats
    ) -> tuple[State, Floats]:
        """The state at the end, and each element's mean load in kW."""
        cycle = self._cycle(tanks, tap_gallons, seconds)
        kw, end = run(cycle, tanks, self._centres_f(cycle, setpoints_f[np.newaxis]))
        return end, kw[0]

    def following(self, plan: Floats | None) -> Self:
        return self if plan is None else replace(self, ramp=replace(self.ramp, threshold=plan))

    def planned(
        self,
        water_f: Floats,
        use_kw: Callable[[], Floats],
        seeds: PerHouse,
        forecast: Forecast,
        planner: Planner,
    ) -> Floats:
        """The price below which each tank heats. `use_kw` gives the expected use, with a row for each slot.

        An element is on or off, so `seeds`, from 0 to 1, scatter the tanks across the band of prices.
        """
        worth = planner.worth(forecast, lambda: self._store(use_kw(), forecast))
        kwh = (water_f - self._usual_f) * self._kwh_per_f + self.element_kw * forecast.seconds / 3600 / 2
        ramp, place = self.ramp, 1 - lots(seeds, forecast.start.timestamp() / 3600)
        threshold = worth.at(kwh) + forecast.band / 2 - place * (forecast.band + forecast.haste[0])
        too_cool_f = ramp.preferred_f - self.deadband_f - water_f
        # An element that stops within a deadband of the hottest cannot start again, so it pays to go on.
        threshold += forecast.band * (-too_cool_f > ramp.max_above_f)
        # Below its usual deadband, a tank pays at least what it would with no plan.
        pressure = np.minimum(too_cool_f / np.maximum(ramp.max_below_f, 1e-9), 1)
        unplanned = ramp.typical_price + pressure * ramp.comfort * ramp.price_spread
        highest: Floats = np.maximum(threshold, unplanned)
        return np.where(too_cool_f > 0, highest, threshold)

    def used_kw(self, before_f: float, after_f: float, element_kw: float, seconds: float) -> float:
        """The heat that one tank's taps took, from its temperatures and its element's mean power."""
        stored_kw = (after_f - before_f) * self._kwh_per_f * 3600 / seconds
        return float((element_kw - stored_kw - self._lost_kw((before_f + after_f) / 2)).item())

    @property
    def kwh_per_tap_gallon(self) -> float:
        return _BTU_PER_GALLON_F * (self.tap_f - self.inlet_f) / BTU_H_PER_KW

    @property
    def _kwh_per_f(self) -> Floats:
        return _BTU_PER_GALLON_F * self.gallons / BTU_H_PER_KW

    @property
    def _usual_f(self) -> Floats:
        return self.ramp.preferred_f - self.deadband_f / 2

    def _lost_kw(self, water_f: PerHouse) -> PerHouse:
        return self.loss_btu_h_f * (water_f - self.room_f) / BTU_H_PER_KW

    def _store(self, use_kw: Floats, forecast: Forecast) -> Store:
        ramp, top = self.ramp, (self.ramp.max_above_f + self.deadband_f / 2) * self._kwh_per_f
        smooth_kw = (np.roll(use_kw, 1, axis=0) + 2 * use_kw + np.roll(use_kw, -1, axis=0)) / 4
        kept = np.exp(-forecast.ends * self.loss_btu_h_f / (_BTU_PER_GALLON_F * self.gallons))
        return Store(
            top=top,
            charge_kw=self.element_kw,
            low=-self.deadband_f / 2 * self._kwh_per_f,  # Where the element starts without a market.
            give=ramp.max_below_f * self._kwh_per_f,
            gives_from=ramp.typical_price,
            gives_over=ramp.comfort * ramp.price_spread,
            drawn=(smooth_kw + self._lost_kw(self._usual_f)) * forecast.hours,
            kept=kept,
            end_range=top,
            end_worth=forecast.prices.mean(axis=0) * kept[-1],
            end_band=2 * forecast.band,
        )

    def _centres_f(self, cycle: Cycle, setpoints_f: Floats) -> Floats:
        """The middle of the deadband. The last step of heating must not pass the owner's highest."""
        step_f = (
            BTU_H_PER_KW * self.element_kw * cycle.step_seconds / 3600 / (_BTU_PER_GALLON_F * self.gallons)
        )
        highest_f = self.ramp.preferred_f + self.ramp.max_above_f - step_f
        return np.minimum(setpoints_f, highest_f) - self.deadband_f / 2

    def _cycle(self, tanks: State, tap_gallons: PerHouse, seconds: float) -> Cycle:
        # While the tank is above the tap's temperature, the valve makes each gallon cost the same heat.
        # What is drawn beyond that comes straight from the tank.
        tap_rise_f, per_gallon = self.tap_f - self.inlet_f, _BTU_PER_GALLON_F * 3600 / seconds
        mixed_gallons = np.clip(self.gallons * (tanks.air_f - self.tap_f) / tap_rise_f, 0, tap_gallons)
        flow = per_gallon * (tap_gallons - mixed_gallons)  # Btu/(h °F)
        conductance = self.loss_btu_h_f + flow
        gains = (
            self.loss_btu_h_f * self.room_f + flow * self.inlet_f - per_gallon * mixed_gallons * tap_rise_f
        )
        idle_f = (gains / conductance)[np.newaxis]
        steps = ceil(seconds / _LONGEST_STEP_SECONDS)
        decay = np.exp(-conductance * seconds / steps / 3600 / (_BTU_PER_GALLON_F * self.gallons))
        return Cycle(
            steps=steps,
            step_seconds=seconds / steps,
            decay=decay[np.newaxis, np.newaxis],
            idle_equilibrium_f=idle_f,
            stages=[PowerStage(self.element_kw, idle_f + BTU_H_PER_KW * self.element_kw / conductance)],
            deadband_f=self.deadband_f,
            min_on_seconds=0,
            min_off_seconds=0,
        )


def tanks_at(water_f: Floats, running: bool = False) -> State:
    return State(
        temperatures_f=water_f[np.newaxis],
        running=np.full(water_f.size, running),
        seconds_since_switch=np.zeros(water_f.size),
        heating=np.full(water_f.size, True),
    )


@dataclass(frozen=True, kw_only=True)
class HotWaterUse:
    """The rating test's day, shifted and scaled for each household."""

    first_hour: Floats
    daily_gallons: Floats

    def tap_gallons(self, clock_hours: float, seconds: float) -> Floats:
        return self._drawn_by(clock_hours % 24 + seconds / 3600) - self._drawn_by(clock_hours % 24)

    def expected_gallons(self, clock_hours: float) -> Floats:
        """A row for each half hour of a day, from the present one. Each household is wrong in its own way."""
        errors = 12**0.5 * (np.outer([1e4, 1e5 * GOLDEN_RATIO], self.first_hour) % 1 - 0.5)
        times = (clock_hours % 24 * 2 // 1 + np.arange(SLOTS + 1)[:, np.newaxis]) / 2
        drawn = self._drawn_by(times + _TIMING_ERROR_HOURS * errors[0])
        gallons: Floats = np.diff(drawn, axis=0) * (1 + _USE_ERROR * errors[1])
        return gallons

    def _drawn_by(self, clock_hours: PerHouse) -> Floats:
        days, hours = np.divmod(clock_hours - self.first_hour, 24)
        drawn: Floats = days + np.interp(hours, _DRAW_HOURS, _DRAWN_GALLONS) / _DRAWN_GALLONS[-1]
        return self.daily_gallons * drawn


@dataclass(frozen=True)
class LearntUse:
    """The heat that one household draws in each half hour of the day, in UTC."""

    kw: tuple[float, ...] = (0.25,) * SLOTS  # At first, a usual day's 6 kWh spread evenly.

    def after(self, start: datetime, seconds: float, used_kw: float) -> "LearntUse":
        kw, slot = list(self.kw), half_hour(start) % SLOTS
        kw[slot] += (1 - (1 - _LATEST_DAY_WEIGHT) ** min(seconds / 1800, 1)) * (used_kw - kw[slot])
        return LearntUse(tuple(kw))

    def expected_kw(self, start: datetime) -> Floats:
        """A row for each half hour of a day, from the present one."""
        return np.roll(np.maximum(self.kw, 0), -half_hour(start))[:, np.newaxis]


@dataclass(frozen=True)
class HotWater(Appliance[State]):
    NAME = "water_heater"

    heaters: WaterHeaters
    use: HotWaterUse

    def first_state(self) -> State:
        """The tanks are spread over their deadband."""
        heaters = self.heaters
        return tanks_at(heaters.ramp.preferred_f - heaters.deadband_f * (1000 * self.use.first_hour % 1))

    def limits_kw(self, around: Surroundings) -> tuple[PerHouse, PerHouse]:
        return 0, self.heaters.element_kw

    def curves_kw(self, state: State, now: Moment, prices: Floats) -> Floats:
        gallons = self.use.tap_gallons(now.clock_hours, now.seconds)
        return self.heaters.following(now.plans.get(self.NAME)).curves_kw(state, gallons, now.seconds, prices)

    def respond(
        self, state: State, now: Moment, prices: Floats, spare_kw: Floats
    ) -> tuple[State, Adjustable]:
        ramp = self.heaters.following(now.plans.get(self.NAME)).ramp
        gallons = self.use.tap_gallons(now.clock_hours, now.seconds)
        setpoints_f = ramp.setpoints_f(fill_nan(prices, ramp.typical_price))
        state, kw = self.heaters.advance(state, gallons, now.seconds, setpoints_f)
        return state, Adjustable.fixed(kw)

    def finish(self, state: State, now: Moment, prices: Floats, kw: Floats) -> tuple[State, Readings]:
        return state, statistics("hot_water_{}_c", in_celsius(state.air_f), "min", "mean")

    def plan(self, state: State, now: Moment, forecast: Forecast, planner: Planner) -> Floats:
        def use_kw() -> Floats:
            return 2 * self.heaters.kwh_per_tap_gallon * self.use.expected_gallons(now.clock_hours)

        seeds = (100 * self.use.first_hour + now.seed) % 1
        return self.heaters.planned(state.air_f, use_kw, seeds, forecast, planner)

    def prices_without_plan(self, state: State, now: Moment, prices: Floats) -> Floats:
        return careful_price(prices, self.heaters.ramp.typical_price, self.heaters.ramp.price_spread)


class WaterHeaterSettings(ThermalSettings):
    """`coolest` and `hottest` are the water's. The element starts a deadband below the setpoint."""

    litres: float | None = key("The tank's volume in litres.", ge=20, le=2000)
    gallons: float | None = key("The tank's volume in US gallons.", ge=5, le=500)
    element_kw: float = key("The heating element's power.", 4.5, ge=0.5, le=20)
    preferred: float = key("The setpoint at the typical price, and without a price.", ..., repr=False)
    coolest: float | None = key(
        "Cooler water is heated at any price.",
        unset="10 °F and the deadband below, but not under 105 °F",
        repr=False,
    )
    hottest: float | None = key(
        "The water is never heated beyond this.", unset="10 °F above, but not over 140 °F", repr=False
    )
    deadband: float | None = key(
        "The element starts this far below the setpoint.", unset="5 °C or 10 °F", ge=1, le=30
    )
    tanks_a_day: float = key("A simulated household's daily use, in tankfuls.", 1.1, ge=0, le=10)
    first_draw_hour: Hour = key("When a simulated household first uses hot water.", 7)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        self._exactly_one_of("litres", "gallons")
        for name in ("preferred", "coolest", "hottest"):
            self._within(name, getattr(self, name), _WATER_RANGE_F)
        if self.hottest is not None and self.hottest < self.preferred:
            raise ValueError("hottest must not be below preferred")
        if self.coolest is not None and self.coolest > self.preferred - self._deadband:
            raise ValueError(
                f"coolest must be at least {self._deadband:g} below preferred, which is the deadband"
            )
        return self

    def simulated(self) -> HotWater:
        return HotWater(self.heater(), self.use())

    def heater(self) -> WaterHeaters:
        degree_f, preferred_f = self._degree_f, to_fahrenheit(self.preferred, self.unit)
        # By default a price moves the setpoint 10 °F, but does not take the water past 105 or 140 °F.
        above_f = float(np.clip(140 - preferred_f, 0, 10))
        below_f = float(np.clip(preferred_f - self._deadband * degree_f - 105, 0, 10))
        if self.hottest is not None:
            above_f = (self.hottest - self.preferred) * degree_f
        if self.coolest is not None:
            below_f = (self.preferred - self._deadband - self.coolest) * degree_f
        return WaterHeaters(
            ramp=self._ramp_around(self.preferred, above_f, below_f, heats=True),
            deadband_f=single_home(self._deadband * degree_f),
            gallons=single_home(self._gallons),
            element_kw=single_home(self.element_kw),
        )

    def use(self) -> HotWaterUse:
        return HotWaterUse(
            first_hour=single_home(self.first_draw_hour),
            daily_gallons=single_home(self.tanks_a_day * self._gallons),
        )

    @property
    def _gallons(self) -> float:
        return self.gallons or (self.litres or 0) / _LITRES_PER_GALLON

    @property
    def _deadband(self) -> float:
        return self.deadband or (5.0 if self.unit == "C" else 10.0)


class WaterHeaterRanges(Ranges):
    tank_gallons: Range = ranged((40, 60), 20, 500, "A water heater's volume.")
    tank_element_kw: Range = ranged((3.5, 5.5), 0.5, 20, "A water heater's power.")
    tank_preferred_f: Range = ranged((120, 130), 115, 140, "A tank's setpoint at the typical price.")
    hot_water_gallons: Range = ranged((35, 75), 0, 500, "A day's use of hot water at the tap.")
    first_draw_hour: Range = ranged((5, 9), 0, 24, "When a household first uses hot water.")

    def draw_water_heaters(self, uniform: Draws, house: Ramp) -> HotWater:
        preferred_f, (coolest_f, hottest_f) = uniform(*self.tank_preferred_f), _TANK_RANGE_F
        heaters = WaterHeaters(
            ramp=replace(
                house,
                preferred_f=preferred_f,
                max_above_f=np.minimum(hottest_f - preferred_f, _TANK_BAND_F),
                max_below_f=np.minimum(preferred_f - _TANK_BAND_F - coolest_f, _TANK_BAND_F),
                comfort=house.comfort[uniform.homes],
                heats=True,
            ),
            deadband_f=np.full(preferred_f.size, _TANK_BAND_F),
            gallons=uniform(*self.tank_gallons),
            element_kw=uniform(*self.tank_element_kw),
            loss_btu_h_f=uniform(2, 4),
        )
        use = HotWaterUse(
            first_hour=uniform(*self.first_draw_hour), daily_gallons=uniform(*self.hot_water_gallons)
        )
        return HotWater(heaters, use)
