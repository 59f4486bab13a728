from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import product

import numpy as np
import pytest

from tes_mqtt import Status
from tes_mqtt.appliances.appliance import Moment
from tes_mqtt.appliances.arrays import lots
from tes_mqtt.appliances.battery import Batteries
from tes_mqtt.appliances.ev import Chargers, Sessions, Strain
from tes_mqtt.appliances.planner import Forecast, Planner
from tes_mqtt.appliances.water_heater import LearntUse, WaterHeaterSettings, tanks_at
from tes_mqtt.inputs.builtin import builtin_weather
from tes_mqtt.market.outlook import Outlook
from tes_mqtt.simulation.population import Ownership, Population, draw_homes

START, CYCLE = datetime(2031, 3, 4, tzinfo=UTC), timedelta(minutes=5)
PRICED = {"typical_price": 0.06, "price_spread": 0.3}
# Cheap from 02:00 to 05:00, and dear from 08:00 to 11:00.
HOURLY = ([0.15] * 2 + [0.03] * 3 + [0.15] * 3 + [0.4] * 3 + [0.15] * 13) * 2


def hourly_outlook(span=1):
    prices = tuple(Decimal(str(price)) * span for price in HOURLY)
    return Outlook(start=START, step=timedelta(hours=1), prices=prices)


def cycles(hours, span=1):
    """Each cycle's hour, price and forecast."""
    outlook = hourly_outlook(span)
    for cycle in range(hours * 12):
        yield cycle // 12, HOURLY[cycle // 12] * span, Forecast.of(outlook, START + cycle * CYCLE, 300, span)


@pytest.mark.parametrize("span", [1, 150])
def test_a_car_charges_in_the_cheap_hours_in_any_currency(span):
    charger, planner, kwh = Chargers(power_kw=np.array([7.0]), **PRICED), Planner(), np.zeros(7)
    session = Sessions(needed_kwh=np.array([15.0]), hours_left=np.array([9.0]))
    for hour, price, forecast in cycles(7, span):
        kw = charger.kw_at(session, 300, price, charger.planned(session, forecast, planner))
        session = session.after(300, kw)
        kwh[hour] += kw.item() / 12
    assert kwh[2:5].sum() == pytest.approx(15)


def test_a_car_that_arrives_between_plans_waits_for_the_next():
    charger, planner = Chargers(power_kw=np.array([7.0]), **PRICED), Planner()
    (*_, first), (*_, second), *_ = cycles(1)
    charger.planned(Sessions(needed_kwh=np.zeros(1), hours_left=np.zeros(1)), first, planner)
    session = Sessions(needed_kwh=np.array([15.0]), hours_left=np.array([7.0]))
    assert charger.kw_at(session, 300, 0.0, charger.planned(session, second, planner)) == 0


def test_a_battery_fills_when_it_is_cheap_and_empties_when_it_is_dear():
    battery = Batteries(capacity_kwh=np.array([10.0]), power_kw=np.array([5.0]), **PRICED)
    charge, planner, stored = battery.first_state(), Planner(), {}
    for hour, price, forecast in cycles(11):
        kw = battery.kw_at(charge, 300, price, battery.planned(charge, forecast, planner))
        charge = battery.advance(charge, 300, kw, price)
        stored[hour] = charge.stored_kwh.item()
    assert [stored[hour] for hour in (1, 4, 7, 10)] == pytest.approx([2, 10, 10, 2], abs=0.1)


def test_a_tank_is_hot_before_the_dear_hours_and_rests_in_them():
    heater = WaterHeaterSettings(unit="F", gallons=60, preferred=125).heater()
    tank, planner, kwh = tanks_at(np.array([120.0])), Planner(), np.zeros(11)
    for hour, price, forecast in cycles(11):
        plan = heater.planned(tank.air_f, lambda: LearntUse().expected_kw(START), 0.3, forecast, planner)
        tank, kw = heater.advance(tank, 0.19, 300, heater.following(plan).ramp.setpoints_f(price))
        kwh[hour] += kw.item() / 12
    assert kwh[2:5].sum() > 0.8 * kwh.sum()
    assert kwh[8:].sum() == 0


def test_a_tank_learns_when_its_household_draws():
    heater, learnt = WaterHeaterSettings(unit="F", gallons=60, preferred=125).heater(), LearntUse()
    tank = tanks_at(np.array([125.0]))
    for day in range(10):
        for cycle in range(12):
            before_f = tank.air_f.item()
            tank, kw = heater.advance(tank, 2 * (cycle < 6), 300, heater.ramp.preferred_f)
            used_kw = heater.used_kw(before_f, tank.air_f.item(), kw.item(), 300)
            learnt = learnt.after(START + timedelta(days=day) + cycle * CYCLE, 300, used_kw)
    expected_kw = learnt.expected_kw(START + 6 * CYCLE)[:, 0]
    assert expected_kw[[-1, 0]] == pytest.approx([24 * heater.kwh_per_tap_gallon, 0], abs=0.1)


def test_planned_bids_fall_with_price_and_need_the_price_to_be_followed():
    homes = draw_homes(Population(), Ownership(water_heater=1, battery=1, ev=1), 40, seed=5)
    state, prices = homes.first_state(), np.linspace(-0.1, 1.1, 61)
    for _, price, forecast in cycles(2):
        usual = Moment.of(builtin_weather(), forecast.start, 300, nearest=True)
        now = homes.planned(state, usual, forecast)
        kw = homes.curves_kw(state, now, prices)
        assert (np.diff(kw, axis=0) <= 1e-9).all()
        priced = np.arange(40) < 20
        mixed = homes.curves_kw(state, homes.followed_by(now, priced), prices)
        assert (mixed == np.where(priced, kw, homes.curves_kw(state, usual, prices))).all()
        assert (mixed != kw).any()
        state, _ = homes.advance(state, now, np.full(40, price))


def test_an_outlook_that_has_run_out_gives_no_forecast():
    outlook = Outlook(start=START, prices=(Decimal(1), Decimal(2)))
    assert Forecast.of(outlook, START + 11 * CYCLE, 300, 1).prices.ravel().tolist() == [2] * 47 + [1]
    assert Forecast.of(outlook, START + 12 * CYCLE, 300, 1) is None
    assert Forecast.of(replace(outlook, start=START + CYCLE), START, 300, 1) is None


def test_strain_builds_in_four_infeasible_cycles():
    strain, seen = Strain(), []
    for status in [Status.INFEASIBLE] * 4 + [Status.FALLBACK, Status.CONGESTED]:
        strain = strain.after(status)
        seen.append(strain.is_high)
    assert seen == [False, False, False, True, True, False]


@pytest.mark.parametrize("needed_kwh", [5.0, 30.0])
def test_under_strain_cars_charge_evenly_at_the_highest_price(needed_kwh):
    chargers, seeds = Chargers(power_kw=np.full(400, 7.0), **PRICED), np.random.default_rng(1).random(400)
    sessions = Sessions(needed_kwh=np.full(400, needed_kwh), hours_left=np.full(400, 10.0))
    assert not chargers.kw_at(sessions, 300, 1.0).any()
    kw = chargers.kw_at(sessions, 300, 1.0, turns=lots(seeds, 7.0), is_strained=True)
    assert kw.mean() == pytest.approx(needed_kwh / 10, rel=0.15)
    assert kw[kw > 0].min() >= 1.4


def flat_forecast(premium="0", recent="0"):
    premiums = (Decimal(premium),) * 48
    outlook = Outlook(
        start=START, prices=(Decimal("0.1"),) * 48, premiums=premiums, recent_premium=Decimal(recent)
    )
    return Forecast.of(outlook, START, 300, 1)


@pytest.mark.parametrize(("premium", "night_kwh"), [("0", 15), ("0.05", 4)])
def test_a_car_does_not_count_on_full_power_where_the_feeder_has_been_full(premium, night_kwh):
    """The night costs 0.08 with its premium, and the other hours 0.15.

    The car's worth settles at 0.15, which is 0.08 into the night's band of 0.42. That gives 4 of 21 kWh.
    """
    charger, planner = Chargers(power_kw=np.array([7.0]), least_kw=0, **PRICED), Planner()
    premiums = tuple(Decimal(premium) * (price < 0.1) for price in HOURLY)
    outlook, kwh = replace(hourly_outlook(), premiums=premiums), np.zeros(7)
    session = Sessions(needed_kwh=np.array([15.0]), hours_left=np.array([20.0]))
    for cycle in range(7 * 12):
        forecast = Forecast.of(outlook, START + cycle * CYCLE, 300, 1)
        kw = charger.kw_at(session, 300, forecast.prices[0], charger.planned(session, forecast, planner))
        session = session.after(300, kw)
        kwh[cycle // 12] += kw.item() / 12
    assert kwh[2:5].sum() == pytest.approx(night_kwh, rel=0.1)


@pytest.mark.parametrize(
    ("premium", "recent", "band"), [("0", "0", 0.02), ("0.01", "0.02", 0.18), ("-0.05", "-0.05", 0.02)]
)
def test_only_a_full_feeder_widens_the_band_in_which_a_battery_buys(premium, recent, band):
    battery = Batteries(capacity_kwh=np.array([1000.0]), power_kw=np.array([0.1]), **PRICED)
    plan = battery.planned(battery.first_state(), flat_forecast(premium, recent), Planner())
    assert np.diff(plan[:, 0])[[0, 2]] == pytest.approx([-band, 0.02], abs=1e-3)


def test_at_a_flat_price_a_car_leaves_its_last_hours_free():
    charger, planner = Chargers(power_kw=np.array([7.0]), **PRICED), Planner()
    session = Sessions(needed_kwh=np.array([15.0]), hours_left=np.array([9.0]))
    outlook = Outlook(start=START, prices=(Decimal("0.1"),) * 48)
    for cycle in range(6 * 12):
        plan = charger.planned(session, Forecast.of(outlook, START + cycle * CYCLE, 300, 1), planner)
        session = session.after(300, charger.kw_at(session, 300, 0.1, plan))
    assert session.needed_kwh == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("least_kw", [1.4, 7])
def test_like_cars_that_plan_take_turns_and_do_not_all_start_at_one_price(least_kw):
    """Or the price that keeps the limit would leave the feeder part empty."""
    chargers = Chargers(power_kw=np.full(1000, 7.0), least_kw=least_kw, **PRICED)
    sessions = Sessions(needed_kwh=np.full(1000, 15.0), hours_left=np.full(1000, 10.0))
    shares, turns = np.linspace(0, 1, 21), lots(np.random.default_rng(2).random(1000), 7.0)
    kw = chargers.kw_at(sessions, 300, 1 - shares[:, np.newaxis], np.array([[1.0], [0.0]]), turns)
    assert kw.mean(axis=1) == pytest.approx(7 * shares, abs=0.3)
    assert kw[kw > 0].min() == pytest.approx(least_kw)


@pytest.mark.parametrize("seed", [0.1, 0.3, 0.55, 0.9])
def test_a_tank_that_could_not_start_again_heats_to_the_top(seed):
    """Its element starts only below 125 °F, so what it left for later in the cheap hours would be lost."""
    heater, planner = WaterHeaterSettings(unit="F", gallons=60, preferred=125).heater(), Planner()
    tank, hottest_f = tanks_at(np.array([120.0])), 0
    for _, price, forecast in cycles(5):
        plan = heater.planned(tank.air_f, lambda: LearntUse().expected_kw(START), seed, forecast, planner)
        tank, _ = heater.advance(tank, 0.19, 300, heater.following(plan).ramp.setpoints_f(price))
        hottest_f = max(hottest_f, tank.air_f.item())
    assert 133.5 < hottest_f <= 135


@pytest.mark.parametrize("hottest", [125, 135])
def test_below_its_deadband_a_tank_heats_at_every_price_at_which_it_would_with_no_plan(hottest):
    heater = WaterHeaterSettings(unit="F", gallons=60, preferred=125, hottest=hottest).heater()
    forecast, prices = flat_forecast("0.05", "0.3"), np.linspace(0, 1, 101)
    for water_f, seed in product([114.0, 112.0, 107.0], [0.05, 0.3, 0.55, 0.9]):
        tank = tanks_at(np.array([water_f]))
        plan = heater.planned(tank.air_f, lambda: LearntUse().expected_kw(START), seed, forecast, Planner())
        unplanned, planned = (
            each.curves_kw(tank, 0, 60, prices) for each in (heater, heater.following(plan))
        )
        assert unplanned.any()
        assert (planned >= unplanned).all()


def test_a_car_goes_on_charging_at_a_price_far_above_what_it_expected():
    """If it stopped, it would charge at full power at its deadline, as would all the others."""
    charger = Chargers(power_kw=np.array([7.0]), least_kw=0, **PRICED)
    session = Sessions(needed_kwh=np.array([15.0]), hours_left=np.array([6.0]))
    calm, surprised = (
        charger.kw_at(session, 300, 0.3, charger.planned(session, flat_forecast(recent=recent), Planner()))
        for recent in ("0", "0.2")
    )
    assert calm == 0
    assert surprised > 0.7


def test_homes_that_plan_together_each_go_by_their_own_zones_forecast():
    everything = Ownership(water_heater=1, battery=1, ev=1)
    population, places = Population(arrival_hour=(23, 23.5), stay_hours=(14, 15)), np.arange(40) % 2
    now = replace(Moment.of(builtin_weather(), START, 300, nearest=True), clock_hours=23.51)
    premiums = (Decimal("0.05"),) * 5
    zones = [Forecast.of(replace(hourly_outlook(), premiums=each), START, 300, 1) for each in ((), premiums)]

    def plans(forecast):
        homes = draw_homes(population, everything, places.size, 0)
        return homes.planned(homes.first_state(), now, forecast).plans

    together, (calm, crowded) = plans(Forecast.joined(zones).of_homes(places)), map(plans, zones)
    for name in ("battery", "ev", "water_heater"):
        assert np.abs(calm[name] - crowded[name]).max() > 0.005
        assert together[name] == pytest.approx(np.where(places, crowded[name], calm[name]), abs=1e-6)
