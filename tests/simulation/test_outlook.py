from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from unittest.mock import patch

import numpy as np
import pytest

from tes_mqtt import Bidder, Feeder, Market, Outlook, UserError, simulate
from tes_mqtt.appliances.solar import Panels
from tes_mqtt.market.grid import PremiumGrid, premium_offsets
from tes_mqtt.simulation.run import Simulation
from tes_mqtt.simulation.scenario import Scenario
from tests.bidder_inputs import bidder, request
from tests.needs import REPOSITORY
from tests.simulation.runs import run

EXAMPLE = REPOSITORY / "examples/outlook.toml"
WINTER = REPOSITORY / "examples/winter.toml"
SMALL = {"houses": 10, "capacity_kw": 44, "plain": True}
WHOLE_HOME = {"kind": "home", "ev": {"charger_kw": 7, "arrival_hour": 23, "daily_kwh": 12}}


class Onlooker(Bidder):
    ride_through_to = 1

    def __init__(self):
        self.asked, self.held = [], []

    def bid(self, request):
        self.asked.append(request)
        return [0] * len(request.prices)

    def on_held_price(self, request, price):
        self.held.append(request)


def cheap_share(rows, column):
    kw = np.array([max(getattr(row, column), 0) for row in rows])
    return kw[[row.base_price <= Decimal("0.1") for row in rows]].sum() / kw.sum()


@pytest.mark.slow
def test_cars_and_batteries_move_to_the_cheap_hours_under_the_limit():
    rows = simulate(EXAMPLE, **SMALL)
    assert cheap_share(rows, "ev_kw") > 0.9
    assert cheap_share(rows, "battery_kw") > 0.6
    assert 40 < max(row.load_kw for row in rows) <= 44
    assert not any(row.late_cars for row in rows)


def test_a_bidder_learns_tomorrows_prices_at_one_oclock(tmp_path):
    midnight, prices, onlooker = (
        datetime.fromisoformat("2009-08-16T00:00-04:00"),
        tmp_path / "p.csv",
        Onlooker(),
    )
    hours = (f"{midnight + timedelta(hours=hour)},0.{100 + hour}" for hour in range(48))
    prices.write_text("\n".join(["time,price ($/kWh)", *hours]))
    start = midnight + timedelta(hours=12, minutes=55)
    rows = simulate(
        prices=prices, start=start, cycles=2, houses=5, outlook=True, plain=True, customers=[onlooker]
    )
    assert all(isinstance(request.outlook, Outlook) for request in onlooker.asked)
    tomorrow = [request.outlook.price_at(midnight + timedelta(hours=27)) for request in onlooker.asked]
    assert tomorrow == [Decimal("0.103"), Decimal("0.127")]
    assert [request.prices[30] for request in onlooker.asked] == [row.base_price for row in rows]


def test_with_no_price_homes_drop_their_plans():
    """At the typical price, a car that plans waits for the night, and one that does not charges slowly."""
    onlooker, links = Onlooker(), {"outages": [{"start": "2025-01-15T20:25", "minutes": 60}]}
    population = {"typical_price": 0.26, "arrival_hour": (20.1, 20.2), "daily_miles": (150, 200)}
    settings = SMALL | {
        "start": "2025-01-15T20:00",
        "cycles": 7,
        "capacity_kw": 999,
        "population": population,
    }
    rows = simulate(EXAMPLE, **settings, links=links, customers=[onlooker])
    assert [row.ev_kw > 0 for row in rows] == [False] * 5 + [True] * 2
    assert [request.outlook for request in onlooker.held] == [None] * 2


@pytest.mark.slow
def test_in_an_outage_cars_and_tanks_that_had_planned_draw_less_than_those_that_had_not():
    links = {"outages": [{"start": "2025-01-15T18:30", "minutes": 60}]}
    settings = {"houses": 20, "capacity_kw": 80, "start": "2025-01-15T17:00", "cycles": 30, "plain": True}
    runs = (simulate(WINTER, **settings, outlook=outlook, links=links) for outlook in (True, False))
    planned, unplanned = (sum(row.ev_kw + row.water_heater_kw for row in rows[18:]) for rows in runs)
    assert planned < unplanned


def test_a_simulated_home_that_drops_its_plans_keeps_to_the_markets_bound_on_exports():
    home = bidder({"kind": "home", "solar": {"rated_kw": 10}})
    grid = PremiumGrid.around(Decimal("0.2"), premium_offsets(Decimal(1), exports=True), Decimal(0))
    with patch.object(Panels, "finish", autospec=True, side_effect=Panels.finish) as finish:
        home.on_held_price(replace(request(grid=grid), min_quantity=Decimal(-1)), Decimal("0.2"))
    assert finish.call_args.args[-1] == pytest.approx([-1])


def test_homes_whose_bids_are_lost_do_not_follow_their_plans():
    settings = SMALL | {"start": "2025-01-16T03:00", "cycles": 1, "capacity_kw": 999, "houses": 40}
    [heard], [half] = (simulate(EXAMPLE, **settings, links={"bid_loss": share}) for share in (0, 0.5))
    assert heard.price == half.price
    assert 0 < half.battery_kw < 0.8 * heard.battery_kw


@pytest.mark.slow
def test_a_simulated_home_bidder_plans():
    rows = simulate(
        EXAMPLE, **SMALL | {"capacity_kw": 999}, start="2025-01-15T22:30", cycles=102, customers=[WHOLE_HOME]
    )
    assert cheap_share(rows, "customers_kw") == pytest.approx(1)


@pytest.mark.slow
def test_cars_do_not_wait_for_the_morning_when_the_limit_cannot_be_kept():
    rows = simulate(WINTER, **SMALL | {"capacity_kw": 5}, cycles=240)
    night_kw = [row.ev_kw for row in rows if not 3 < row.start.hour < 21]
    assert {row.status for row in rows[72:]} == {"infeasible"}
    assert np.mean(night_kw) > max(row.ev_kw for row in rows) / 3


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({}, "[ownership] gives them no car, battery or water heater"),
        ({"gridlabd": "feeder.glm"}, "a GridLAB-D house bids only its heating and cooling"),
        ({"ownership": {"ev": 0.5}}, None),
    ],
)
def test_a_user_is_told_if_the_houses_cannot_plan(settings, why):
    expected = [f"the houses do not plan on the outlook, because {why}"] if why else []
    assert Scenario(outlook=True, **settings).warnings() == expected
    assert Scenario(**settings).warnings() == []


def test_an_auction_has_no_outlook():
    with pytest.raises(UserError, match="an outlook needs the feeder rule"):
        simulate(REPOSITORY / "examples/microgrid.toml", outlook=True, plain=True)


@pytest.mark.parametrize(
    "customers", [[], [{"kind": "home", "battery": {"capacity_kwh": 10, "power_kw": 5}}]]
)
def test_a_cheap_held_price_does_not_start_every_battery(customers):
    links = {"outages": [{"start": "2025-01-16T03:05", "minutes": 60}]}
    settings = SMALL | {"start": "2025-01-16T03:00", "cycles": 3, "capacity_kw": 999, "customers": customers}
    first, *cut = simulate(EXAMPLE, **settings, links=links)
    assert first.battery_kw > 10
    assert [(row.battery_kw, row.customers_kw or 0) for row in cut] == [(0, 0)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"method": "iterative"}, {"links": {"bid_loss": 0.1, "price_loss": 0.2}}]
)
def test_an_encrypted_run_gives_the_same_numbers(more):
    """The base price changes between the cycles, and the limit binds."""
    example = Scenario.from_file(EXAMPLE)
    settings = {name: getattr(example, name) for name in example.model_fields_set} | more
    settings |= {"houses": 8, "capacity_kw": 14, "start": "2025-01-16T02:55", "cycles": 2}
    (encrypted, _), (plain, _) = run(**settings), run(**settings, plain=True)
    assert all(row.bids and row.price > row.base_price for row in encrypted)
    assert [(row.price, row.load_kw) for row in encrypted] == [(row.price, row.load_kw) for row in plain]


def test_a_market_in_memory_gives_its_bidders_the_outlook_until_it_is_stale():
    start, onlooker = datetime.fromisoformat("2025-01-15T12:00Z"), Onlooker()
    outlook = Outlook(start=start, prices=(Decimal("0.123"),), step=timedelta(minutes=5))
    with Market(
        customers={"a": onlooker}, feeder=Feeder("0.123", 99), outlook=outlook, start=start
    ) as market:
        assert market.run_cycle().price == Decimal("0.123")
        market.feeder = Feeder("-0.456", 99, reserve_kw="auto")
        assert market.run_cycle().price == Decimal("-0.456")
        market.outlook = later = replace(outlook, step=timedelta(hours=1))
        market.run_cycle()
        market.outlook = replace(outlook, start=start.replace(tzinfo=None))
        with pytest.raises(UserError, match="with a time zone"):
            market.run_cycle()
    assert [request.outlook for request in onlooker.asked] == [outlook, None, later]
    with pytest.raises(UserError, match="an outlook needs the feeder rule"):
        Market(customers={"a": onlooker}, suppliers={"b": onlooker}, outlook=outlook)


def test_homes_with_one_profile_do_not_switch_their_tanks_at_one_price():
    """Or a limit that fits some of the tanks would be left empty."""
    tank = {"kind": "home", "count": 5, "water_heater": {"litres": 190, "unit": "C", "preferred": 52}}
    scenario = Scenario(
        houses=1, cycles=1, start="2009-08-16T03:00", outlook=True, plain=True, customers=[tank]
    )
    with Simulation(scenario) as simulation:
        next(simulation.run())
    assert len({tuple(curve.units) for curve in simulation.bids.guests.values()}) >= 4


def test_cars_with_one_profile_do_not_draw_the_same_lots_when_the_limit_cannot_be_kept():
    cars = {"kind": "home", "count": 8, "ev": {"charger_kw": 7.4, "arrival_hour": 18, "daily_kwh": 9}}
    scenario = Scenario(
        houses=1, cycles=9, start="2009-08-16T18:00", capacity_kw=0, plain=True, customers=[cars]
    )
    with Simulation(scenario) as simulation:
        list(simulation.run())
    assert {curve.units[-1] for curve in simulation.bids.guests.values()} == {0, 140}
