from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tes_mqtt.drivers.aircon.steering import Steering
from tes_mqtt.protocol.effects import Message
from tests.bidder_inputs import HOME, NO_WAITING, request, settings

CHANNELS = {role: {"topic": role} for role in ("temperature", "setpoint", "command", "mode", "action")}


class Home:
    """A steering that has heard a thermostat in cool mode, with the clock in the test's hands."""

    def __init__(self, setpoint=24, loan=None, channels=CHANNELS, **changes):
        link = {"broker": "mqtt://localhost", **channels}
        profile = settings(HOME | NO_WAITING | {"thermostat": link} | changes)
        self.steering, self.now = Steering(profile, profile.thermostat, loan, 0), 0
        self.says(setpoint=setpoint, mode="cool", temperature=25)

    def says(self, retained=False, **values):
        for topic, value in values.items():
            self.steering.hear(Message(topic, str(value).encode(), retained), self.now)

    def sends(self, price, after=1, echo=True):
        self.steering.price, self.now = price, self.now + after
        setpoint_f = self.steering.decide(self.now)
        if setpoint_f is None:
            return None
        value = float(self.steering.dialect.command(setpoint_f).payload)
        if echo:
            self.says(setpoint=value)
        return value

    def bid(self):
        outlook = self.steering.outlook(self.now)
        return outlook and outlook.units(request())


def test_the_setpoint_follows_the_price_in_steps_within_the_limits():
    home = Home(warmest=26.9, coolest=22.2)
    prices = (0.07, 0.5, 0.5, 99, -99, None)
    assert [home.sends(price) for price in prices] == [None, 25, None, 26, 23, 24]
    assert home.steering.loan is None


@pytest.mark.parametrize(
    "reading", [85, -127, "nan", "inf", "unavailable", "", "null", "true", "[" * 9999, 75]
)
def test_an_absurd_reading_ends_bids_and_gives_the_setpoint_back(reading):
    home = Home()
    assert home.sends(1) == 26
    home.says(temperature=reading)
    assert (home.bid(), home.sends(1)) == (None, 24)


def test_a_stale_reading_is_not_freshened_by_a_retained_one():
    home = Home()
    assert home.sends(1, after=1800) == 26
    home.says(temperature=25, retained=True)
    assert (home.sends(1), home.bid()) == (24, None)


def test_the_owners_change_holds_and_becomes_the_new_centre():
    home = Home()
    home.sends(1)
    home.says(setpoint=21)
    assert home.steering.loan is None
    assert (home.sends(1), home.sends(1, after=7000)) == (None, None)
    home.says(temperature=21)
    assert len(set(home.bid())) == 1
    assert [home.sends(1, after=200), home.sends(-9), home.sends(None)] == [23, 21, None]


def test_a_price_never_pushes_further_past_a_limit_that_the_owner_passed():
    assert Home(setpoint=29).sends(99) is None


def test_the_owner_wins_when_a_command_crosses_their_change():
    home = Home()
    home.sends(1, echo=False)
    home.says(setpoint=22)
    home.says(setpoint=26)
    assert home.sends(1) == 22


@pytest.mark.parametrize(("price", "reported"), [(0.65, 26), (1, 25)])
def test_a_thermostat_that_rounds_or_clamps_is_not_the_owner(price, reported):
    home = Home()
    assert home.sends(price, echo=False) not in (None, reported)
    home.says(setpoint=reported)
    assert home.sends(None) == 24


def test_a_lost_command_is_sent_again_or_forgotten():
    home = Home()
    assert [home.sends(1, after, echo=False) for after in (1, 60, 60)] == [26, None, 26]
    assert [home.sends(None, after, echo=False) for after in (1, 120)] == [24, None]
    assert home.steering.loan is None


@pytest.mark.parametrize(("found", "sent"), [(26, 24), (24, None), (22, None)])
def test_after_a_crash_our_setpoint_is_not_taken_for_the_owners(found, sent):
    crashed = Home()
    crashed.sends(1)
    assert Home(found, crashed.steering.loan).sends(None) == sent


@pytest.mark.parametrize("stored", [24, 25])
@pytest.mark.parametrize(("live", "sent"), [(26, 24), (22, None)])
def test_a_broker_whose_store_is_behind_cannot_lose_the_owners_setpoint(stored, live, sent):
    running = Home()
    running.sends(1)
    for home in (Home("", running.steering.loan), running):
        home.says(setpoint=stored, retained=True)
        assert (home.sends(None), home.bid()) == (None, None)
        home.says(setpoint=live)
        assert home.sends(None) == sent


def test_a_thermostat_that_reports_no_setpoint_is_given_the_preferred_one_back():
    channels = {role: CHANNELS[role] for role in ("temperature", "command")}
    crashed = Home(channels=channels)
    assert crashed.sends(1) == 26
    assert Home(loan=crashed.steering.loan, channels=channels).sends(None) == 24


def test_a_heating_setpoint_is_never_touched_or_adopted():
    home = Home()
    home.sends(1)
    home.says(mode="heat", setpoint=20)
    assert (home.sends(None), home.steering.hand_back(home.now), set(home.bid())) == (None, None, {0})
    home.says(mode="cool", setpoint=26)
    assert home.sends(None) == 24


def test_switching_off_gives_the_setpoint_back():
    home = Home()
    home.sends(1)
    home.says(mode="off")
    assert (home.sends(1), set(home.bid())) == (24, {0})


def test_no_change_cuts_a_reported_run_or_rest_short():
    home = Home(min_on_seconds=180, min_off_seconds=300)
    home.now = 1000
    home.says(action="cooling")
    assert [home.sends(1, after=179), home.sends(1)] == [None, 26]
    home.now += 100
    home.says(action="idle")
    assert [home.sends(None, after=299), home.sends(None)] == [None, 24]


@given(st.lists(st.tuples(st.integers(1, 250), st.sampled_from([None, -9, 0.5, 9])), max_size=40))
def test_prices_cannot_swing_the_setpoint_faster_than_the_minimum_times(events):
    home, sent = Home(min_on_seconds=180, min_off_seconds=300), [(0, 24)]
    for seconds, price in events:
        home.says(temperature=24.8)
        if (value := home.sends(price, seconds)) is not None:
            sent.append((home.now, value))
    last = {True: 0, False: 0}
    for (_, before), (now, value) in pairwise(sent):
        raised = value > before
        assert now - last[not raised] >= (180 if raised else 300)
        assert 23 <= value <= 26
        last[raised] = now
