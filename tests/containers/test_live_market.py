"""Whole cycles over TLS, through the API that users get."""

import os
import sys
import sysconfig
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from testcontainers.core.config import ConnectionMode, testcontainers_config

from tes_mqtt import Bidder, Feeder, Market, Outlook, PriceGrid, Status, UserError, Zone
from tes_mqtt.testing import LiveMarket, live_market  # noqa: F401
from tests.containers.clients import Client
from tests.needs import REPOSITORY, missing
from tests.pages import save_examples
from tests.processes import succeed, table, tes, wait_for

pytestmark = pytest.mark.slow

ONE_CYCLE = """
from tes_mqtt import Bidder, Feeder
from tes_mqtt.testing import LiveMarket

class Steady(Bidder):
    def bid(self, request):
        return [1] * len(request.prices)

with LiveMarket(customers={"steady": Steady()}, feeder=Feeder("0.10", 10)) as market:
    print("price", market.run_cycle().price)
"""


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


def test_with_proofs_it_ends_the_same_and_can_be_audited(live_market):  # noqa: F811
    market = live_market(**traders(), proofs=True)
    with Market(**traders()) as in_memory:
        assert market.run_cycle() == in_memory.run_cycle()
    tes("audit", market.folder / "coordinator")


def test_exports_are_held_to_the_feeders_limit_and_outlooks_arrive_as_in_memory(live_market):  # noqa: F811
    start, seen = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=5), []
    first = Outlook(start=start, prices=(Decimal("0.123"), Decimal("-0.5")), step=timedelta(hours=1))

    class Solar(Bidder):
        def bid(self, request):
            seen.append(replace(request.outlook, premiums=(), recent_premium=0))
            return [-5 if price >= Decimal("0.04") else 0 for price in request.prices]

    def arguments():
        customers = {"roof": Solar(), "pool": Step(2, "0.30")}
        feeder = Feeder("0.10", 10, export_capacity=1)
        return {"customers": customers, "feeder": feeder, "max_export": 5, "outlook": first}

    market = live_market(**arguments(), cycle_seconds=2)
    result = market.run_cycle()
    market.outlook = replace(first, prices=[0.1 + 0.2])
    market.run_cycle()
    assert seen == [first, replace(first, prices=(Decimal("0.3"),))]
    assert result.price < Decimal("0.10")
    assert result.quantity >= -1
    with Market(**arguments()) as in_memory:
        assert in_memory.run_cycle() == result


@pytest.mark.parametrize("mode", [None, "bridge_ip"])
def test_it_works_when_the_tests_run_in_a_container_beside_the_broker(engine, mode):
    """As in a CI job that mounts the engine's socket. Its 127.0.0.1 is not the engine's."""
    image = os.environ.get("TES_MQTT_SYSTEMD_IMAGE") or missing(
        "no image like this host; use .ci/with-podman"
    )
    socket = os.environ["DOCKER_HOST"].removeprefix("unix://")
    names = ("DOCKER_HOST", "TES_MQTT_MOSQUITTO_IMAGE", "TESTCONTAINERS_RYUK_DISABLED")
    code = [str(REPOSITORY), sysconfig.get_path("purelib")]
    environment = {name: os.environ[name] for name in names} | {"PYTHONPATH": ":".join(code)}
    container = engine.containers.run(
        image,
        # Docker makes this file, by which testcontainers knows where it is. Podman does not.
        ["sh", "-c", 'touch /.dockerenv && exec "$@"', "sh", "python3", "-c", ONE_CYCLE],
        environment=environment | ({"TESTCONTAINERS_CONNECTION_MODE": mode} if mode else {}),
        volumes=[f"{path}:{path}:ro" for path in (socket, *code)],
        network_mode="bridge",
        detach=True,
    )
    try:
        status, output = container.wait()["StatusCode"], container.logs().decode()
    finally:
        container.remove(force=True)
    assert (status, "price 0.10" in output) == (0, True), output


def test_on_a_desktop_the_broker_is_published_on_loopback_only(engine, live_market, monkeypatch):  # noqa: F811
    monkeypatch.setattr(testcontainers_config, "connection_mode_override", ConnectionMode.docker_host)
    market = live_market(**traders())
    port = market.broker_url.removeprefix("mqtts://127.0.0.1:")
    bindings = [each.ports.get("8883/tcp") for each in engine.containers.list(ignore_removed=True)]
    assert [{"HostIp": "127.0.0.1", "HostPort": port}] in bindings


def test_a_bidders_exception_reaches_the_test_even_if_cycles_are_missed(live_market):  # noqa: F811
    class Rising(Step):
        def bid(self, request):
            self.record("bid")
            return request.prices

    def keep_busy(*seconds):
        """Holds up the market's thread until each of these times after the next cycle's start."""
        if seconds:
            time.sleep(2 - time.time() % 2 + seconds[0])
            market._network.call_later(0.1, lambda: keep_busy(*seconds[1:]))

    rising = Rising(0, 0)
    market = live_market(customers={"rising": rising}, feeder=Feeder("0.10", 10), cycle_seconds=2)
    market._network.call_later(0.1, lambda: keep_busy(1.5, 3.5))  # One opens too late, and one not at all.
    with pytest.raises(ValueError, match="rise"):
        market.run_cycle()
    assert rising.calls[:2] == ["start", "bid"]
    market.outlook = Outlook(start=datetime.now(UTC), prices=(Decimal(1),))
    with pytest.raises(UserError, match="made without an outlook"):
        market.run_cycle()


def test_a_market_with_no_one_to_sell_is_refused():
    with pytest.raises(ValueError, match="either suppliers or a feeder"):
        LiveMarket(customers={"pool": Step(2, "0.05")})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prices": ()}, "1 to 192 prices"),
        ({"prices": (1,) * 193}, "1 to 192 prices"),
        ({"prices": (Decimal("1e-41"),)}, "at most 40 decimals"),
        ({"prices": (float("nan"),)}, "prices: not a finite number"),
        ({"step": timedelta(seconds=4)}, "one minute to one day"),
        ({"step": 1800}, "must be a timedelta"),
        ({"start": datetime.fromisoformat("2025-01-01")}, "with a time zone"),
        ({"start": datetime(1969, 1, 1, tzinfo=UTC)}, "from 1970"),
        ({"premiums": (Decimal("0.01"),)}, "learns its own premiums"),
        ({}, "needs the feeder rule"),
    ],
)
def test_an_outlook_that_cannot_be_sent_is_refused(changes, message):
    outlook = replace(Outlook(start=datetime.now(UTC), prices=(Decimal(1),)), **changes)
    with pytest.raises(UserError, match=message):
        LiveMarket(**traders(), outlook=outlook)


def test_the_example_in_the_docs_passes(tmp_path):
    save_examples("test-your-bidder.md", tmp_path)
    assert "1 passed" in succeed(sys.executable, "-m", "pytest", "test_live.py", cwd=tmp_path)


@pytest.mark.parametrize("proofs", [False, True])
def test_zones_clear_as_they_do_in_memory(live_market, proofs):  # noqa: F811
    def customers():
        return {"oven": Step(3, "0.2"), "car": Step(7, "0.4"), "pump": Step(2, "0.3"), "mill": Step(5, "0.9")}

    zones = {"High Street": Zone(9, ["oven", "car"]), "mews": Zone(1, ["pump"], parent="High Street")}
    options = {"feeder": Feeder("0.1", 20, zones=zones), "grid": PriceGrid.between(0, 1, "0.1")}
    live = live_market(customers=customers(), proofs=proofs, cycle_seconds=6, **options)
    with Market(customers=customers(), **options) as market:
        result = market.run_cycle()
    assert live.run_cycle() == result
    assert result.zone_prices == {"High Street": Decimal("0.3"), "mews": Decimal("0.4")}
