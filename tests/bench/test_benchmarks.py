from dataclasses import replace

import pytest

from benchmarks.compare import paired, speed_up
from benchmarks.live_cycle import Setup, run_cycle
from benchmarks.scale import column
from tests.needs import program


@pytest.mark.parametrize(("limit", "verdict"), [(0.5, "met"), (0.49, "**missed**")])
def test_a_ratio_is_the_median_of_each_rounds_own(limit, verdict):
    row = paired("x", [0.001, 0.008, 0.003], [0.002, 0.016, 0.001], limit)
    assert row.cells() == ["x", "3 ms", "2 ms", "0.50", f"≤ {limit}", verdict]


@pytest.mark.parametrize(("least", "verdict"), [(4, "met"), (4.1, "**missed**")])
def test_a_speed_up_must_reach_its_target(least, verdict):
    assert speed_up("x", [1], [4], least).cells()[3:] == ["4.00", f"≥ {least}", verdict]


@pytest.mark.slow
@pytest.mark.parametrize("per_connection", [1, 7])
def test_a_live_cycle_accounts_for_every_bid_and_price(per_connection):
    program("mosquitto")
    result = run_cycle(Setup(30, per_connection, 2048, cycle_seconds=20, gate_seconds=14))
    assert (result.bids_counted, result.right_prices, result.sum_is_exact) == (30, 30, True)
    assert not result.faults
    row = "nothing lost, within one cycle"
    assert column(result)[row] == "met"
    for loss in ({"right_prices": 29}, {"bids_counted": 29}, {"sum_is_exact": False}):
        assert column(replace(result, **loss))[row] == "**missed**"
