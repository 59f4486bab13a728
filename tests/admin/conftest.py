import os
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

from tes_mqtt.transport.embedded_broker import free_port
from tests.admin.clients import Clients
from tests.labs import Lab


@pytest.fixture
def scratch():
    """In memory where possible: a flush to a disk that others keep busy can outlast a cycle."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        yield Path(folder)


@pytest.fixture
def make_lab(scratch):
    """Makes small markets named `test`, each with free ports for its own brokers."""
    numbers = count()

    def make(*flags, scheme="mqtts", leaf_brokers=0):
        usual = ["--market", "test", "--key-bits", 2048, "--cycle-seconds", 2]
        leaves = [f"--leaf-broker={scheme}://localhost:{free_port()}" for _ in range(leaf_brokers)]
        path, url = scratch / f"lab{next(numbers)}", f"{scheme}://127.0.0.1:{free_port()}"
        return labs.enter_context(Lab(path, url, *usual, *leaves, *flags))

    with ExitStack() as labs:
        yield make


@pytest.fixture
def clients():
    with Clients() as network:
        yield network
