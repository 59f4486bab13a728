from contextlib import closing

import docker
import pytest

from tes_mqtt.errors import UserError
from tes_mqtt.testing.mosquitto import engine_host
from tests.needs import missing


@pytest.fixture(scope="session", autouse=True)
def host():
    try:
        return engine_host()
    except UserError as error:
        return missing(str(error))


@pytest.fixture(scope="session")
def engine(host):
    with closing(docker.from_env(timeout=300)) as client:
        yield client
