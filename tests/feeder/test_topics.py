"""The price topic and the meter, on a clock that the test turns."""

import random
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.runtime.feeds import Meter, PriceTopic, number_in
from tes_mqtt.runtime.terms import MeteredLimits, TermsSource, retail
from tes_mqtt.settings.feeder import FeederSettings
from tes_mqtt.virtual.plain import plain_clearing

CYCLE = 300
RULES = SimpleNamespace(
    grid_at=lambda _base: PriceGrid.between(0, 1, "0.01"),
    decimals=0,
    cycle_ms=CYCLE * 1000,
    to_kw=Decimal,
    to_units=int,
)
ABSURD = [
    b"",
    b"nan",
    b"Infinity",
    b"1e999",
    b"1e9",
    b"true",
    b"null",
    b"[1]",
    b"0,5",
    b"\xff\0",
    b"[" * 9000,
]


class Feeder:
    """A coordinator's terms, with a base price of 0.06 and a capacity of 100 kW."""

    def __init__(self, **keys):
        self.now, self.alarms = 0, []
        broker = {"url": "mqtt://127.0.0.1"}
        settings = FeederSettings(base_price="0.06", capacity_kw=100, broker=broker, **keys)
        self.topic = (Meter if settings.meter_topic else PriceTopic)(settings, lambda: self.now)
        prices = self.limits = None
        if settings.meter_topic:
            self.limits = MeteredLimits(self.topic, settings, RULES, self.alarms.append)
        else:
            prices = retail(self.topic, settings, PriceGrid.between(0, 1, "0.01"))
        self.source = TermsSource(
            settings, Path(), 0, self.alarms.append, prices, [self.limits] if self.limits else []
        )
        self.source(0)
        self.alarms.clear()

    def cycle(self, heard=None, cleared=None, retained=False):
        """The next cycle's terms. `heard` has this cycle's payloads, by the second."""
        start = self.now
        for second, payload in (heard or {}).items():
            self.now = start + second
            topic, payload = payload if isinstance(payload, tuple) else ("t", payload)
            self.topic.hear(
                Message(topic, payload if isinstance(payload, bytes) else b"%r" % payload, retained)
            )
        if self.limits:
            decision = SimpleNamespace(start=start * 1000, price=None if cleared is None else "0.06")
            self.source.outcome = SimpleNamespace(
                cycle=start // CYCLE,
                decision=decision,
                quantity=cleared or 0,
                terms=Terms(base_price="0.06", capacity=100),
                zones={},
                curves={},
                bids={},
                enrolled=0,
            )
        self.now = start + CYCLE
        return self.source(self.now * 1000)

    def complaints(self):
        said, self.alarms[:] = " ".join(f"{alarm.code}: {alarm.detail}" for alarm in self.alarms), []
        return said


@pytest.mark.parametrize(
    ("payload", "key", "number"),
    [
        (b" 0.25\r\n", None, "0.25"),
        (b"\xef\xbb\xbf+3", None, "3"),
        (b'"0.30000000000000004"', None, "0.3"),
        (b'{"power": -1.5e3}', "power", "-1500"),
        (b'{"ENERGY": {"Power": 12}}', "ENERGY.Power", "12"),
        (b'{"1.7.0": "4"}', "1.7.0", "4"),
    ],
)
def test_a_payload_is_a_number_or_json_that_holds_one(payload, key, number):
    assert number_in(payload, key) == Decimal(number)


def test_a_price_holds_until_it_is_stale_and_a_stored_copy_does_not_renew_it():
    feeder = Feeder(price_topic="t", price_unit="mwh", retail_adder="0.1", stale_after_seconds=700)
    assert feeder.cycle().base_price == "0.06"
    assert "no price has arrived" in feeder.complaints()
    prices = [feeder.cycle({0: -20}, retained=True).base_price for _ in range(3)]
    assert prices == ["0.08", "0.08", "0.06"]
    assert "stale_terms: topic t: stale, last heard 900 s ago" in feeder.complaints()
    assert feeder.cycle({0: -20}).base_price == "0.08"


@pytest.mark.parametrize(
    "payload", [each for each in ABSURD if each != b"1e9"], ids=lambda payload: repr(payload[:9])
)
def test_an_absurd_price_gives_the_constant_and_an_alarm(payload):
    feeder = Feeder(price_topic="t")
    assert feeder.cycle({0: 2.33}).base_price == "2.33"  # Off the grid, but such prices happen.
    assert feeder.cycle({0: payload}).base_price == "0.06"
    assert "stale_terms" in feeder.complaints()


@pytest.mark.parametrize(("spike", "end"), [(16.40, "10"), (1e9, "10"), (-11, "-10")])
def test_a_price_beyond_the_range_stays_at_the_nearer_end_with_an_alarm(spike, end):
    feeder = Feeder(price_topic="t")
    assert [feeder.cycle({0: price}).base_price for price in (3.2, spike)] == ["3.2", end]
    assert "outside price_range, -10.00 to 10.00; using the nearer end" in feeder.complaints()


def test_messages_without_the_key_are_skipped_but_named_once_nothing_else_comes():
    others = {10: b'{"Wifi": 80}', 20: b"Online"}
    prices, meter = Feeder(price_topic="t", price_key="p"), Feeder(meter_topic="t", meter_key="p")
    assert prices.cycle({0: b'{"p": 0.2}'} | others).base_price == "0.2"
    assert meter.cycle({0: b'{"p": 70}'} | others).measured == 70
    assert prices.complaints() + meter.complaints() == ""
    for feeder in (meter, Feeder(price_topic="t", price_key="p")):
        feeder.cycle(others)
        assert 'has no key "p"' in feeder.complaints().replace("'", '"')


@pytest.mark.parametrize("word", [b"unavailable", b"Unknown", b"null"])
def test_a_meter_that_says_it_has_no_reading_is_not_held_at_its_last(word):
    meter = Feeder(meter_topic="t", meter_key="p")
    assert meter.cycle({0: b'{"p": 70}'}).measured == 70
    assert meter.cycle({0: word}).measured is None
    assert "is not a number" in meter.complaints()


@pytest.mark.parametrize(
    ("keys", "heard"),
    [
        ({"meter_key": "ENERGY.Power"}, {0: b'{"ENERGY": {"Power": [50, 30, -10]}}'}),
        ({"meter_scale": -1}, {0: -70}),
        ({"meter_export_topic": "e"}, {0: 75, 0.001: ("e", 5)}),
        ({"meter_key": "in", "meter_export_key": "out"}, {0: b'{"in": 75, "out": 5}'}),
    ],
)
def test_meters_of_other_shapes(keys, heard):
    feeder = Feeder(meter_topic="t", **keys)
    assert (feeder.cycle(heard).measured, feeder.complaints()) == (70, "")


def test_an_export_reading_goes_stale_by_itself():
    feeder = Feeder(meter_topic="t", meter_export_topic="e")
    assert [feeder.cycle(heard).measured for heard in ({0: ("e", 5), 1: 75}, {0: 75})] == [70, None]


def test_the_mean_weighs_each_reading_by_its_time_and_corrects_the_capacity():
    feeder = Feeder(meter_topic="t", meter_unit="W")
    terms = feeder.cycle({0: 90_000, 100: 60_000, 299: 60_000}, cleared=50)
    assert (terms.measured, terms.capacity, feeder.complaints()) == (70, 80, "")


def test_generation_outside_the_market_comes_off_the_export_limit():
    terms = Feeder(meter_topic="t", export_capacity_kw=40).cycle({0: -30}, cleared=-20)
    assert (terms.measured, terms.capacity, terms.export_capacity) == (-30, 100, 30)


def test_a_cycle_without_a_price_is_measured_but_teaches_nothing():
    terms = Feeder(meter_topic="t").cycle({0: 90}, cleared=None)
    assert (terms.measured, terms.capacity) == (90, 100)


@pytest.mark.parametrize(
    ("heard", "retained", "complaint"),
    [
        ({}, False, "stale, nothing heard"),
        ({290: 70}, True, "stale, nothing heard"),
        ({290: 70}, False, "less than half"),
        *(({0: 70, 290: payload}, False, "topic t: ") for payload in ABSURD),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_stale_or_absurd_meter_gives_the_constant_and_an_alarm_until_it_is_mended(
    heard, retained, complaint
):
    feeder, steady = Feeder(meter_topic="t", meter_stale_seconds=160), {0: 70, 150: 70}
    assert [feeder.cycle(steady, cleared=50).capacity for _ in range(2)] == [80, 80]
    terms = feeder.cycle(heard, cleared=50, retained=retained)
    assert (terms.measured, terms.capacity) == (None, 100)
    assert [(alarm.code, complaint in alarm.detail) for alarm in feeder.alarms] == [("stale_meter", True)]
    assert feeder.cycle(steady, cleared=50).capacity == 80


def test_one_absurd_reading_among_good_ones_is_left_out_and_reported():
    feeder = Feeder(meter_topic="t")
    assert feeder.cycle({0: 70, 10: 65535, 20: 70}, cleared=50).capacity == 80
    assert "65535 is outside meter_range_kw, -1000 to 1000" in feeder.complaints()


@pytest.mark.parametrize(("keys", "lowest"), [({}, 50), ({"max_correction_kw": 10}, 90)])
def test_no_readings_raise_a_limit_or_take_more_than_the_bound(keys, lowest):
    feeder, draw = Feeder(meter_topic="t", export_capacity_kw=100, **keys), random.Random(1)
    limits = set()
    for _ in range(200):
        terms = feeder.cycle({0: draw.uniform(-1000, 1000)}, cleared=draw.randint(-100, 100))
        limits |= {terms.capacity, terms.export_capacity}
    assert min(limits) == lowest
    assert max(limits) <= 100
    assert "max_correction_kw allows" in feeder.complaints()


@pytest.mark.parametrize(("unit", "price"), [(None, "25"), ("ct/kWh", "0.25"), ("mwh", "0.025")])
def test_a_topics_price_takes_the_units_that_a_file_does(unit, price):
    table = {"price_topic": "t", "price_unit": unit, "broker": {"url": "mqtt://localhost"}}
    topic = PriceTopic(FeederSettings(base_price=0, capacity_kw=1, **table))
    topic.hear(Message("t", b"25"))
    assert topic(0) == Decimal(price)


@pytest.mark.parametrize(("bound", "reading"), [(100, 113), (500, 113), (100, -113), (500, -113)])
def test_a_limit_that_the_unbid_load_breaks_alone_is_infeasible(bound, reading):
    feeder = Feeder(meter_topic="t", export_capacity_kw=100, max_correction_kw=bound)
    terms = feeder.cycle({0: reading}, cleared=0)
    assert plain_clearing(PriceGrid.between(0, 1, "0.01"), [], terms).status == "infeasible"


def test_the_meter_foresees_a_step_that_comes_on_every_hour():
    feeder, hour = Feeder(meter_topic="t"), 3600 // CYCLE
    for cycle in range(4 * hour):
        terms = feeder.cycle({0: 5 + 5 * (cycle // hour)}, cleared=0)
    assert 100 - 25 - 2 <= terms.capacity <= 100 - 25
