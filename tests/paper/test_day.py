from dataclasses import replace
from decimal import Decimal

from tes_mqtt.paper.day import run_day
from tes_mqtt.paper.plan import FULL, QUICK
from tests.paper.sizes import SMALL


def test_the_plans_encrypt_what_they_promise():
    assert (FULL.encrypt_every, FULL.cycles // QUICK.encrypt_every) == (1, 8)


def test_cycles_count_from_one(day):
    assert [point.cycle for point in day.feeder] == [1, 2, 3, 4, 5, 6]
    assert day.shown.start.isoformat() == "2009-08-16T00:15:00-04:00"


def test_the_decrypted_curve_is_the_load_that_followed(day):
    assert [point.price for point in day.demand] == [Decimal(cents) / 100 for cents in range(101)]
    assert all(point.decrypted_kw == point.plain_kw and not point.difference_kw for point in day.demand)
    [cleared] = [point for point in day.demand if point.price == day.shown.price]
    assert abs(float(cleared.decrypted_kw) - day.shown.load_kw) <= 0.01 * SMALL.houses  # Each bid is cut.


def test_a_sampled_day_marks_its_clear_cycles(day):
    sampled = run_day(replace(SMALL, encrypt_every=3), None)
    assert [point.encrypted_bids for point in sampled.feeder] == [6, 0, 0, 6, 0, 0]
    assert [point.plaintext_error_kw for point in sampled.feeder] == [0, None, None, 0, None, None]
    assert (sampled.demand, sampled.house_curve, sampled.false_alarms) == (day.demand, day.house_curve, 0)
