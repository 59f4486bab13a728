import pytest

from tests.drivers.thermostat_model import run_seeds


@pytest.mark.parametrize("seeds", [range(80), pytest.param(range(80, 800), marks=pytest.mark.slow)], ids=str)
def test_the_owner_keeps_the_thermostat(seeds):
    seen = run_seeds(seeds)
    assert seen["commands"] > 3 * len(seeds)
    assert seen["ended with one right answer"] > 0.7 * len(seeds)
    assert seen["ended in a side mode"] > 0.05 * len(seeds)
