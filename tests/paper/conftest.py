import pytest

from tes_mqtt.paper.day import run_day
from tes_mqtt.paper.house_bid import HouseBid
from tests.paper.sizes import SMALL


@pytest.fixture(scope="session")
def day():
    return run_day(SMALL, None)


@pytest.fixture(scope="session")
def bid(day):
    return HouseBid.make(SMALL, day.rules, day.house_curve)
