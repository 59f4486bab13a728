import logging

import pytest
from hypothesis import HealthCheck, settings

from tests.brokers import Mosquitto

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path).start()
    yield broker
    broker.kill()


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch):
    """Commands set up logging for the whole process."""
    for name in ("handlers", "level", "propagate"):
        monkeypatch.setattr(logging.getLogger("tes_mqtt"), name, getattr(logging.getLogger("tes_mqtt"), name))


@pytest.fixture(scope="module")
def no_python_path():
    """For tests of another environment, which must not find this checkout's package instead."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONPATH", raising=False)
        yield
