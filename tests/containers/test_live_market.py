"""Whole cycles over TLS, through the API that users get."""

import re
import shutil
import sys
import threading
from decimal import Decimal

import pytest

from tes_mqtt import Bidder, Feeder, Market, Status
from tes_mqtt.testing import LiveMarket, live_market  # noqa: F401
from tests.containers.clients import Client
from tests.needs import REPOSITORY
from tests.processes import succeed, table, tes, wait_for

pytestmark = pytest.mark.slow


class Step(Bidder):
    def __init__(self, kw, limit):
        self.kw, self.limit = kw, Decimal(limit)
        self.calls, self.threads = [], set()

    def bid(self, request):
        self.record("bid")
        sign = 1 if request.side == "demand" else -1
        return [self.kw if sign * price <= sign * self.limit else 0 for price in request.prices]

    def start(self):
        self.record("start")

    def on_price(self, award):
        self.record(award.price)

    def on_no_price(self):
        self.record(None)

    def close(self):
        self.calls.append("close")

    def record(self, call):
        self.calls.append(call)
        self.threads.add(threading.current_thread())


def traders():
    return {
        "customers": {"heat pump": Step(4, "0.30"), "pool": Step(2, "0.05")},
        "suppliers": {"solar": Step(3, "0.02"), "diesel": Step(5, "0.20")},
    }


def test_an_auction_over_tls_ends_as_it_does_in_memory():
    bidders = traders()
    pump = bidders["customers"]["heat pump"]
    with LiveMarket(**bidders) as market:
        assert market.broker_url.startswith("mqtts://")
        first = market.run_cycle()
        assert (first.status, first.price, first.quantity) == (Status.CLEARED, Decimal("0.20"), 4)
        assert first.allocations == {"heat pump": 4, "pool": 0, "solar": 3, "diesel": 1}
        pump.limit = bidders["customers"]["pool"].limit = Decimal("0.01")
        assert market.run_cycle().status is Status.NO_TRADE
        statement = table(tes("export", market.folder / "devices/house-1", "--verify").stdout)
    assert "0.20" in [line["price"] for line in statement]
    assert pump.calls == ["start", "bid", Decimal("0.20"), "bid", None, "close"]
    assert len(pump.threads - {threading.current_thread()}) == 1
    with Market(**traders()) as in_memory:
        assert in_memory.run_cycle() == first


def test_the_coordinators_certificate_sees_the_sum_of_a_real_cycle_and_no_bid(live_market):  # noqa: F811
    market = live_market(**traders())
    with Client(market.broker_url, market.folder / "coordinator", certificate="tls/observer.pem") as observer:
        observer.subscribe("#")
        assert market.run_cycle().status is Status.CLEARED
        wait_for(lambda: any("/sum/" in topic for topic in observer.topics), "the sum")
    assert not [topic for topic in observer.topics if "/bid/" in topic]


def test_a_bidders_exception_reaches_the_test(live_market):  # noqa: F811
    class Rising(Bidder):
        def bid(self, request):
            return request.prices

    market = live_market(customers={"rising": Rising()}, feeder=Feeder("0.10", 10))
    with pytest.raises(ValueError, match="rise"):
        market.run_cycle()


def test_a_market_with_no_one_to_sell_is_refused():
    with pytest.raises(ValueError, match="either suppliers or a feeder"):
        LiveMarket(customers={"pool": Step(2, "0.05")})


def test_the_example_in_the_docs_passes(tmp_path):
    [example] = re.findall(r"```python\n(.*?)```", (REPOSITORY / "docs/containers.md").read_text(), re.DOTALL)
    (tmp_path / "test_heater.py").write_text(example)
    shutil.copy(REPOSITORY / "devices/custom_bidder.py", tmp_path)
    assert "1 passed" in succeed(sys.executable, "-m", "pytest", cwd=tmp_path)
