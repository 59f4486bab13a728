"""Real appliances in a market with an outlook, with the clock in the test's hands."""

import json
import threading
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial
from math import inf

import pytest

from tes_mqtt.appliances import planner
from tes_mqtt.bidders.home import Home, HomeSettings
from tes_mqtt.drivers import planning
from tes_mqtt.drivers.home_assistant import Discovery, HomeAssistantSettings
from tes_mqtt.drivers.planning import USE_FILE, TankPlan
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.grid import PremiumGrid
from tes_mqtt.market.outlook import Outlook, half_hour
from tests.bidder_inputs import AFTERNOON, award, request
from tests.drivers.stand_ins import Bench
from tests.drivers.test_ride import PREMIUMS, Wired
from tests.drivers.test_tank import Tank

NOW = 0.2
RISING, FALLING = (
    Outlook(start=AFTERNOON, prices=tuple(map(Decimal, [str(NOW), *[later] * 47])))
    for later in ("0.5", "0.02")
)


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(planning, "_LONGEST_WAIT_SECONDS", 15)


def looking_at(outlook, bench):
    bench.request = lambda: replace(Bench.request(bench), outlook=outlook)
    return bench


def battery_at(percent, folder):
    battery = Bench(folder, "battery", "battery")
    battery.say("battery/status", "online")
    battery.say("battery/state", {"soc": percent})
    return battery


def car_that_needs(kwh, folder):
    """It leaves in ten hours."""
    link = {name: f"car/{name}" for name in ("connected", "needed", "deadline", "command")}
    no_waiting = {"min_on_seconds": 0, "min_off_seconds": 0}
    car = Bench(folder, "evcc", "ev", link | {"convention": None, "topic": None, "phases": 3}, **no_waiting)
    for name, value in {"connected": "on", "needed": kwh, "deadline": AFTERNOON.timestamp() + 36_000}.items():
        car.say(f"car/{name}", value)
    return car


def test_at_one_price_a_battery_buys_before_a_rise_and_sells_before_a_fall_but_keeps_its_reserve(tmp_path):
    assert looking_at(RISING, battery_at(60, tmp_path)).trade(NOW) == 5
    assert looking_at(FALLING, battery_at(60, tmp_path)).trade(NOW) == -5
    assert min(looking_at(FALLING, battery_at(20, tmp_path)).bid()) == 0


def test_a_car_charges_before_a_rise_and_waits_for_a_fall_unless_it_would_be_late(tmp_path):
    assert looking_at(RISING, car_that_needs(30, tmp_path)).trade(NOW) > 11
    assert looking_at(FALLING, car_that_needs(30, tmp_path)).trade(NOW) == 0
    assert looking_at(FALLING, car_that_needs(100, tmp_path)).trade(1) > 11


def home_with(bench, folder):
    driver = Wired(bench.control, bench)
    driver.waits_by = bench.table.driver(folder).waits_by
    home = Home([driver], HomeSettings.model_construct(other_kw=Decimal(0)))
    grid = PremiumGrid.around(Decimal(str(NOW)), PREMIUMS, Decimal(0))
    return home, replace(bench.request(), grid=grid, outlook=RISING, max_quantity=Decimal(50))


@pytest.mark.parametrize("bench_with", [partial(battery_at, 60), partial(car_that_needs, 30)])
def test_a_home_whose_bid_was_not_counted_does_not_follow_its_plan(tmp_path, bench_with):
    bench = bench_with(tmp_path)
    home, asked = home_with(bench, tmp_path)
    bid_kw = home.units(asked)[asked.prices.index(Decimal(str(NOW)))] / 10**asked.decimals
    home.on_price(award(str(NOW), quantity=str(bid_kw)))
    assert bench.control.award.quantity >= 5
    home.on_price(replace(award(str(NOW)), counted=False))
    assert bench.control.award.quantity <= 0


@pytest.mark.parametrize("bench_with", [partial(battery_at, 60), partial(car_that_needs, 30)])
def test_an_award_that_comes_after_a_held_price_is_still_followed(tmp_path, bench_with):
    bench, alarms = bench_with(tmp_path), []
    home, asked = home_with(bench, tmp_path)
    home.on_alarm = alarms.append
    bid_kw = home.units(asked)[asked.prices.index(Decimal(str(NOW)))] / 10**asked.decimals
    home.on_held_price(replace(asked, outlook=None), Decimal(str(NOW)))
    home.on_price(award(str(NOW), quantity=str(bid_kw)))
    assert float(bench.control.award.quantity) == bid_kw > 0
    assert not alarms


def test_a_tank_goes_by_its_plan_only_for_an_award_that_counted_its_bid(tmp_path):
    plan, heater = TankPlan(tmp_path), Tank(tmp_path).table.heater()
    for outlook in (RISING, None):  # The second is what a held price asks.
        plan.planning(heater, 125, replace(request(), outlook=outlook))
    plan.follow(replace(award(str(NOW)), counted=False))
    assert plan.steering_price(NOW) == NOW
    plan.follow(award(str(NOW)))
    assert plan.steering_price(NOW) == -inf


def test_an_uncounted_home_is_careful_even_if_it_had_no_outlook_and_does_not_ride(tmp_path):
    tank = Tank(tmp_path)
    home, asked = home_with(tank, tmp_path)
    home.units(replace(asked, outlook=None))
    home.on_price(replace(award("0.01", asked.start), counted=False))
    careful = tank.table.typical_price + tank.table.price_spread / 2
    assert float(tank.control.award.price) == pytest.approx(careful)


@pytest.mark.parametrize(("kwh", "least_kw", "most_kw"), [(30, 0, 0), (90, 4, 5), (100, 11, 12)])
def test_a_riding_car_takes_half_its_even_rate_unless_it_would_be_late(tmp_path, kwh, least_kw, most_kw):
    """Half of 3 kW is too little for three phases."""
    car = car_that_needs(kwh, tmp_path)
    home, asked = home_with(car, tmp_path)
    home.on_held_price(replace(asked, outlook=None), Decimal("0.01"))
    assert least_kw <= car.control.award.quantity <= most_kw


def test_a_riding_tank_acts_on_a_higher_price_and_a_battery_does_not(tmp_path):
    tank, battery = Tank(tmp_path), battery_at(60, tmp_path)
    for bench, more in ((tank, tank.table.price_spread / 2), (battery, 0)):
        home, asked = home_with(bench, tmp_path)
        home.on_held_price(replace(asked, outlook=None), Decimal("0.3"))
        assert float(bench.control.award.price) == pytest.approx(0.3 + more)


def test_a_car_charges_evenly_while_no_price_can_keep_the_limit(tmp_path):
    car = car_that_needs(60, tmp_path)
    assert [car.trade(1, Status.INFEASIBLE) for _ in range(5)] == [0, 0, 0, 0, 6]
    assert [car.trade(1, Status.CONGESTED) for _ in range(3)][-1] == 0


@pytest.mark.parametrize(("outlook", "limit"), [(RISING, 60), (FALLING, 50)])
def test_a_tank_goes_to_its_owners_limit_and_comes_back_without_a_price(tmp_path, outlook, limit):
    tank = looking_at(outlook, Tank(tmp_path))
    assert tank.runs(NOW) == [limit]
    assert tank.runs(None, 600) == [55]


def test_a_tank_drops_its_plan_for_a_held_price_of_the_same_cycle(tmp_path):
    (tmp_path / "plain").mkdir()
    tank, plain = looking_at(RISING, Tank(tmp_path)), Tank(tmp_path / "plain")
    tank.bid()
    for each in (looking_at(None, tank), plain):
        each.bid()
        each.control.follow(replace(award(str(NOW), each.request().start), counted=False))
    assert tank.step() == plain.step() != []


def test_home_assistant_is_told_the_coming_day_only_while_there_is_a_price():
    discovery = Discovery(HomeAssistantSettings(broker="mqtt://localhost"), "m", "attic", has_outlook=True)
    outlook = replace(FALLING, premiums=(Decimal("0.01"),) * 3)
    priced, unpriced = (
        json.loads(discovery.state(each, AFTERNOON.date(), 0, None, outlook).payload)
        for each in (award(1), None)
    )
    assert json.loads(discovery.config().payload)["components"].keys() <= priced.keys()
    assert (priced["expected_price"], len(priced["outlook"])) == (0.21, 48)
    assert priced["cheapest_time"] == (AFTERNOON + timedelta(minutes=90)).isoformat()
    assert (unpriced["expected_price"], unpriced["outlook"]) == (None, [])


def test_a_bid_does_not_wait_for_a_slow_plan(tmp_path, monkeypatch):
    release, quick = threading.Event(), planner._plan
    monkeypatch.setattr(planner, "_plan", lambda *arguments: release.wait(60) and quick(*arguments))
    battery = looking_at(RISING, battery_at(60, tmp_path))
    try:
        with monkeypatch.context() as hurry:
            hurry.setattr(planning, "_LONGEST_WAIT_SECONDS", 0.01)
            assert battery.bid() == battery.bid() == battery_at(60, tmp_path).bid()
    finally:
        release.set()
    planning._PLANNING.submit(lambda: None).result()
    assert battery.trade(NOW) == 5


def test_a_tank_learns_when_its_household_showers_and_knows_it_after_a_restart(tmp_path):
    heater, plan, water_c = Tank(tmp_path).table.heater(), TankPlan(tmp_path), 55.0
    kwh_per_degree, shower = 200 * 4.186 / 3600, 20
    for step in range(4 * 48 + 1):  # Half hours, in which the element makes good the last one's loss.
        start = AFTERNOON + timedelta(minutes=30 * step)
        asked = replace(request(start=start, seconds=1800), outlook=replace(RISING, start=start))
        element_kw = (55 - water_c) * kwh_per_degree * 2
        plan.note_element(element_kw, 1800 * step)
        plan.planning(heater, water_c * 1.8 + 32, asked)
        drawn_kw = 3 * (half_hour(start) % 48 == shower) + 0.00158 * (water_c - 20)
        water_c += (element_kw - drawn_kw) / 2 / kwh_per_degree
    learnt = list(TankPlan(tmp_path).use.kw)
    assert learnt.pop(shower) == pytest.approx(3 - (3 - 0.25) * 0.7**4, abs=0.05)
    assert max(map(abs, learnt)) < 0.1


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "Invalid JSON"), ("{", "line 1 column 1"), (json.dumps({"version": 1, "kw": [1] * 47}), "not 47")],
)
def test_a_damaged_record_of_use_is_set_aside_and_learnt_anew(tmp_path, caplog, text, cause):
    fresh = TankPlan(tmp_path).use
    (tmp_path / USE_FILE).write_text(text)
    heater, plan = Tank(tmp_path).table.heater(), TankPlan(tmp_path)
    assert plan.use == fresh
    assert "cannot be read" in caplog.text and cause in caplog.text
    for step in range(3):  # It writes the file twice.
        start = AFTERNOON + timedelta(minutes=30 * step)
        plan.note_element(0, 1800 * step)
        plan.planning(heater, 130, replace(request(start=start, seconds=1800), outlook=RISING))
    assert TankPlan(tmp_path).use != fresh
    assert (tmp_path / f"{USE_FILE}.damaged").read_text() == text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_record_of_use_that_an_editor_saved_is_read_whole(tmp_path, encoding):
    kw = [slot / 16 for slot in range(48)]
    (tmp_path / USE_FILE).write_text(json.dumps({"version": 1, "kw": kw}, indent=8), encoding, newline="\r\n")
    assert list(TankPlan(tmp_path).use.kw) == kw
