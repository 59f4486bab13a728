"""A float's noise changes no price, wherever the float enters."""

import random
from decimal import Decimal
from math import floor, nextafter

import numpy as np
import pytest

from tes_mqtt import Bidder, Feeder, Market, PriceGrid, clear
from tes_mqtt.market.bidding import InvalidBid, ask
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import to_decimal, to_units
from tes_mqtt.protocol.device.bids import bid_request
from tests.model.world import make_rules

GRID = PriceGrid.between(1, 3, 1)


class Fixed(Bidder):
    def __init__(self, answer):
        self.answer = answer

    def bid(self, request):
        return self.answer


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (0.1 + 0.7, "0.8"),
        (0.1 + 0.2, "0.3"),
        (0.3 - 0.1 - 0.2, "0"),
        (100.1 - 100, "0.1"),
        (4000.000000000001, "4000"),
        (np.float64(0.1) + 0.7, "0.8"),
        (np.nextafter(np.float32(0.8), np.float32(0)), "0.8"),
        (np.float32(12345.67), "12345.67"),
        (123456789012345.6, "123456789012345.6"),
        (1e-12, "1e-12"),
        ("0.7999999999999999", "0.7999999999999999"),
    ],
)
def test_a_float_is_read_as_it_was_meant(given, meant):
    assert to_decimal(given) == Decimal(meant)


def test_the_quick_way_to_units_agrees_with_the_exact_one():
    draw = random.Random(0)
    for _ in range(3000):
        decimals = draw.randrange(7)
        value = draw.randrange(-(10**6), 10**6) / 10**decimals + draw.choice(
            (0, 1, -1)
        ) * 10 ** -draw.uniform(0, 17)
        assert to_units(value, decimals) == floor(to_decimal(value).scaleb(decimals))


def test_a_noisy_offer_is_not_cut_short():
    result = clear(GRID, demand={"buyer": [0.8] * 3}, supply={"cheap": [0.1 + 0.7] * 3, "dear": [0, 0, 5]})
    assert (result.price, result.allocations["cheap"]) == (1, Decimal("0.8"))


def test_a_dip_of_one_bit_and_a_zero_just_below_zero_are_curves():
    result = clear(GRID, demand={"buyer": [1, 1, -3e-17]}, supply={"seller": [1.0, nextafter(1, 0), 1.0]})
    assert result.quantity == 1


def test_a_noisy_base_price_is_not_rounded_up_a_step():
    grid = PriceGrid.between(0, 1, 0.1 * 0.1)
    result = clear(grid, demand={"house": [1] * 101}, feeder=Feeder(0.1 + 0.2, 0.1 + 0.2 + 0.7))
    assert (result.status, result.price) == ("cleared", Decimal("0.3"))


def test_numpy_integers_are_settings():
    whole = dict(
        zip(("decimals", "min_bidders", "cycle_seconds", "key_bits"), np.array([1, 1, 60, 2048]), strict=True)
    )
    feeder = Feeder(np.int64(2), np.int32(9))
    with Market(customers={"a": Fixed(np.array([3, 2, 1]))}, feeder=feeder, grid=GRID, **whole) as market:
        assert market.run_cycle().allocations == {"a": 2}


@pytest.mark.parametrize("answer", [{3: 9, 2: 9, 1: 9}, {3, 2, 1}, "321", b"321", 3])
def test_what_is_no_list_of_quantities_is_refused(answer):
    with pytest.raises(ValueError, match=f"not a {type(answer).__name__}"):
        clear(GRID, demand={"a": answer}, feeder=Feeder(1, 9))
    with pytest.raises(InvalidBid, match=f"not a {type(answer).__name__}"):
        ask(Fixed(answer), bid_request(make_rules(points=3), Side.DEMAND, 1))
