"""The files in v3/device, which release 1.2 wrote."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

from tes_mqtt.drivers.planning import TankPlan
from tests.bidders.test_riding import Pi

FROZEN = Path(__file__).parent / "v3/device"


def test_a_tank_knows_every_half_hour_of_its_households_use(tmp_path):
    path = shutil.copy(FROZEN / "hot-water-use.json", tmp_path)
    kw = TankPlan(tmp_path).use.kw
    assert list(kw) == json.loads(Path(path).read_text())["kw"]
    assert (len(kw), kw[3], kw[14]) == (48, -0.0459, 2.0596)


def test_a_home_with_no_clock_rides_on_from_where_it_was(tmp_path):
    shutil.copy(FROZEN / "held-price.json", tmp_path)
    pi = Pi(tmp_path)
    [(cycle, price)] = pi.acts
    assert (cycle, price, pi.alarms) == (6_000_017, Decimal("0.7636"), [])
    assert (tmp_path / "held-price.json").read_bytes() == (FROZEN / "held-price.json").read_bytes()
