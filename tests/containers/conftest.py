from contextlib import closing

import docker
import pytest

from tes_mqtt.errors import UserError
from tes_mqtt.testing.mosquitto import MosquittoContainer, check_engine
from tests.needs import missing


@pytest.fixture(scope="session", autouse=True)
def engine_answers():
    try:
        check_engine()
    except UserError as error:
        missing(str(error))


@pytest.fixture(scope="session")
def engine():
    with closing(docker.from_env(timeout=300)) as client:
        yield client


@pytest.fixture
def broker():
    with MosquittoContainer() as container:
        yield container
