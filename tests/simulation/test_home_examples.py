"""The two example scenarios of whole homes keep the promises in their comments."""

import pytest

from tes_mqtt.market.clearing import Status
from tes_mqtt.simulation.scenario import Scenario
from tests.needs import REPOSITORY
from tests.simulation.runs import run


@pytest.mark.slow
@pytest.mark.parametrize("name", ["winter", "solar-noon"])
def test_the_market_keeps_a_limit_that_the_twins_break(name):
    scenario = Scenario.from_file(REPOSITORY / "examples" / f"{name}.toml")
    rows, _ = run(**{key: getattr(scenario, key) for key in scenario.model_fields_set}, encrypt_every=12)
    lowest, highest = -float(scenario.export_capacity_kw or "inf"), float(scenario.capacity_kw)
    assert sum(not lowest <= row.uncontrolled_kw <= highest for row in rows) > 12
    assert any(row.encrypted and row.status is Status.CONGESTED for row in rows)
    for row in rows:
        assert lowest <= row.load_kw <= highest
        assert row.status is not Status.INFEASIBLE
        assert row.plaintext_error == row.late_cars == 0
        assert 0.2 - 1e-9 <= row.battery_charge_min <= row.battery_charge_max <= 1
    assert min(row.departure_charge_min for row in rows if row.departures) == pytest.approx(1)
