import logging
import os
import tempfile
from pathlib import Path

import pytest

from tests.admin.labs import Clients, Lab


@pytest.fixture
def scratch():
    """In memory where possible: a flush to a disk that others keep busy can outlast a cycle."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        yield Path(folder)


@pytest.fixture
def make_lab(scratch):
    labs = []

    def make(*flags, **options):
        labs.append(Lab(scratch, f"lab{len(labs)}", *flags, **options))
        return labs[-1]

    yield make
    for lab in labs:
        lab.close()
        for process in lab.processes:
            print(process.args, process.log[-6000:])  # Shown if the test failed.


@pytest.fixture
def clients():
    with Clients() as network:
        yield network


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch):
    """Commands set up logging for the whole process."""
    for name in ("handlers", "level", "propagate"):
        monkeypatch.setattr(logging.getLogger("tes_mqtt"), name, getattr(logging.getLogger("tes_mqtt"), name))
