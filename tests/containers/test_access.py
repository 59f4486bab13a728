"""The generated configuration, as Mosquitto in a container enforces it."""

from types import SimpleNamespace

import pytest

from tes_mqtt.testing.mosquitto import URL_INSIDE, MosquittoContainer
from tests.containers.clients import Client
from tests.processes import tes, wait_for

pytestmark = pytest.mark.slow

OWN_BID = "tes/m/cycle/1/bid/aggregator/house-1/0"
SUM = "tes/m/cycle/1/sum/aggregator/0"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with MosquittoContainer() as broker:
        flags = ["--market=m", "--key-bits=2048", "--broker", URL_INSIDE]
        tes("init", folder, *flags, "--broker-name", broker.host)
        broker.serve(folder / "broker")
        url = broker.url
        yield SimpleNamespace(
            folder=folder, url=url, client=lambda place, **options: Client(url, folder / place, **options)
        )


def test_a_client_without_a_certificate_is_refused(lab):
    with pytest.raises(PermissionError), lab.client("devices/house-1", certificate=None):
        pass
    with lab.client("devices/house-1") as device:
        assert device.publish(OWN_BID)


def test_a_certificate_of_another_market_is_refused(lab, tmp_path):
    tes("init", tmp_path, "--market=m", "--key-bits=2048", "--broker", URL_INSIDE)
    stranger = Client(lab.url, tmp_path / "devices/house-1", ca=lab.folder / "broker/tls/ca.pem")
    with pytest.raises(PermissionError), stranger:
        pass


def test_a_device_can_write_no_topic_of_another(lab):
    others = [
        "tes/m/cycle/1/bid/aggregator/house-2/0",
        "tes/m/presence/house-2",
        "tes/m/device/house-2/price",
        "tes/m/device/house-1/price",
        "tes/m/open",
        "tes/m/manifest",
        SUM,
    ]
    with lab.client("aggregator") as aggregator, lab.client("devices/house-1") as device:
        aggregator.subscribe("#")
        assert [topic for topic in others if device.publish(topic)] == []
        assert device.publish(OWN_BID)
        # One sender's messages keep their order, so nothing that it sent before is still on its way.
        assert wait_for(lambda: aggregator.topics, "the device's own bid") == [OWN_BID]


@pytest.mark.parametrize("claimed", ["m-aggregator", "aggregator"])
def test_a_device_cannot_evict_the_aggregator(lab, claimed):
    with lab.client("aggregator", client_id="m-aggregator") as aggregator:
        aggregator.subscribe("#")
        with lab.client("devices/house-1", client_id=claimed) as device:
            assert device.publish(OWN_BID)
        wait_for(lambda: aggregator.topics or aggregator.was_dropped, "the bid")
        assert not aggregator.was_dropped
        assert aggregator.publish(SUM)


def test_bids_reach_neither_the_coordinator_nor_another_device(lab):
    with (
        lab.client("coordinator") as coordinator,
        lab.client("aggregator") as aggregator,
        lab.client("devices/house-1") as device,
        lab.client("devices/house-2") as neighbour,
    ):
        # Mosquitto grants any subscription, and decides at delivery.
        for client in (coordinator, aggregator, neighbour):
            client.subscribe("#")
        assert device.publish(OWN_BID)
        wait_for(lambda: OWN_BID in aggregator.topics, "the bid")
        # Each is sent after the bid was delivered, so it would queue behind the bid.
        assert aggregator.publish(SUM)
        assert neighbour.publish("tes/m/presence/house-2")
        assert wait_for(lambda: coordinator.topics, "the sum") == [SUM]
        assert wait_for(lambda: neighbour.topics, "its own message") == ["tes/m/presence/house-2"]
