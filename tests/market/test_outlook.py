from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from math import sinh

import pytest

from tes_mqtt.market.grid import PremiumGrid, premium_offsets
from tes_mqtt.market.outlook import DAY, LearntPremium, Outlook, look_ahead

MIDNIGHT = datetime(2031, 3, 4, tzinfo=UTC)
HOUR, CYCLE = timedelta(hours=1), timedelta(minutes=5)


def grid_around(base, span=1, price_min=0, exports=False):
    offsets = premium_offsets(Decimal(span), exports=exports)
    return PremiumGrid.around(Decimal(base), offsets, Decimal(price_min))


@pytest.mark.parametrize("span", ["1", "0.35", "150"])
@pytest.mark.parametrize(("exports", "rate", "first"), [(False, 0.06, -30), (True, 0.07, -40)])
def test_the_premiums_follow_their_formula(span, exports, rate, first):
    offsets = premium_offsets(Decimal(span), exports=exports)
    expected = [0.03 * sinh(rate * index) for index in range(first, first + 101)]
    assert [float(each / Decimal(span)) for each in offsets] == pytest.approx(expected, abs=6e-5)


@pytest.mark.parametrize("base", ["0.062813", "-0.5", "0.3", "936.123456789012"])
def test_the_base_price_is_on_its_grid_which_reaches_the_lowest_price(base):
    grid = grid_around(base, price_min="-0.1", exports=True)
    assert grid.prices[40] == Decimal(base)
    assert grid.minimum == min(Decimal("-0.1"), Decimal(base) - Decimal("0.2458"))
    assert all(low < high for low, high in pairwise(grid.prices))
    for index, price in enumerate(grid.prices):
        assert grid.index_at_or_above(price) == grid.index_at_or_below(price) == index
    assert grid.index_at_or_below(grid.minimum - 1) < 0
    assert grid.index_at_or_above(grid.maximum + 1) >= grid.points


def test_an_unknown_price_is_that_of_the_day_before():
    def known(when):
        return Decimal(when.day * 100 + when.hour) if when < MIDNIGHT + DAY else None

    outlook = look_ahead(MIDNIGHT + 10 * HOUR + CYCLE, known)
    assert (outlook.start, outlook.end) == (MIDNIGHT + 10 * HOUR, MIDNIGHT + 34 * HOUR)
    assert outlook.price_at(MIDNIGHT + 23 * HOUR) == 423
    assert outlook.price_at(MIDNIGHT + 27 * HOUR) == 403
    assert outlook.price_at(outlook.end) is None
    assert look_ahead(MIDNIGHT + 3 * DAY, known) is None


def test_a_half_hour_has_the_mean_of_its_quarters():
    assert set(look_ahead(MIDNIGHT, lambda when: Decimal(when.minute % 30)).prices) == {Decimal("7.5")}


def learnt_from(premiums):
    """The outlook after each day, whose half hour from 01:00 cleared at that premium."""
    grid, learnt = grid_around("0.1"), LearntPremium()
    for day, premium in enumerate(premiums):
        for cycle in range(7):
            price = grid.base + Decimal(premium) * (cycle < 6)
            learnt = learnt.after(MIDNIGHT + day * DAY + HOUR + cycle * CYCLE, price, grid)
        yield learnt.added_to(Outlook(start=MIDNIGHT, prices=(Decimal(1),) * 48))


def test_a_premium_is_capped_and_shared_with_the_hour_on_each_side():
    [outlook] = learnt_from(["0.9"])
    assert [*map(float, outlook.premiums)] == pytest.approx([0.01] * 5 + [0] * 43, abs=1e-5)


def test_the_recent_premium_is_not_capped_and_soon_fades():
    grid, learnt, seen = grid_around("0.1"), LearntPremium(), []
    for cycle, premium in enumerate(["0.8", "0", "0"]):
        learnt = learnt.after(MIDNIGHT + cycle * CYCLE, grid.base + Decimal(premium), grid)
        seen.append(learnt.added_to(Outlook(start=MIDNIGHT, prices=())).recent_premium)
    assert seen == [Decimal("0.2"), Decimal("0.15"), Decimal("0.1125")]


def test_a_greater_premium_is_believed_at_once_and_a_smaller_one_by_half():
    outlooks = learnt_from(["0.01", "0.04", "0.02", "0", "-0.9", "0", "0.9", "-0.02"])
    learnt = [5 * float(each.premium_at(MIDNIGHT + HOUR)) for each in outlooks]
    assert learnt == pytest.approx([0.01, 0.04, 0.03, 0.015, -0.05, -0.025, 0.05, 0.015], abs=1e-5)
