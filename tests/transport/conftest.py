import pytest

from tes_mqtt.transport.network import Network


@pytest.fixture
def network():
    with Network() as network:
        yield network
