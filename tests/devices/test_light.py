"""The environment that devices/install.sh makes, in a folder of the test's own."""

import json
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tes_mqtt.transport.embedded_broker import free_port
from tests.labs import Lab
from tests.needs import REPOSITORY, missing
from tests.processes import succeed, table, wait_for

MOST_BYTES = 140_000_000


@pytest.fixture(scope="module")
def venv(tmp_path_factory, no_python_path):
    if sys.platform != "linux":
        missing("install.sh is for Linux")
    folder = tmp_path_factory.mktemp("light") / "venv"
    script = "source devices/install.sh; python=$1 venv=$2; install_venv"
    succeed("bash", "-c", script, "bash", sys.executable, folder, cwd=REPOSITORY)
    return folder


def test_a_device_requires_nothing_that_the_package_does_not():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    known = {
        Requirement(each).name for each in project["dependencies"] + project["optional-dependencies"]["gpio"]
    }
    lines = (REPOSITORY / "devices/requirements.txt").read_text().splitlines()
    assert {line.split()[0] for line in lines if line[0].isalpha()} < known


@pytest.mark.slow
def test_it_fits_in_140_mb(venv):
    assert int(succeed("du", "--summarize", "--block-size=1", venv).split()[0]) <= MOST_BYTES


@pytest.mark.slow
def test_a_devices_commands_work_there(venv, tmp_path):
    command, attic = venv / "bin/tes-mqtt", tmp_path / "attic"
    flags = ["--devices=4", "--min-bidders=4", "--cycle-seconds=3", "--gate-seconds=2", "--key-bits=2048"]
    with Lab(tmp_path / "lab", f"mqtts://127.0.0.1:{free_port()}", "--proofs", *flags) as lab:
        profile = REPOSITORY / "devices/profiles/simulated.toml"
        succeed(
            command, "keygen", attic, "--invitation", lab.registrar / "invitation.toml", "--profile", profile
        )
        succeed(command, "enroll", lab.registrar, attic)
        lab.start_broker()
        lab.run("")
        lab.run(attic, command=[command])
        [outcome] = lab.wait_for_cycles(bids=5)
        wait_for(
            lambda: (
                (str(outcome.cycle), outcome.price)
                in [
                    (line["cycle"], line["price"])
                    for line in table(succeed(command, "export", attic, "--verify"))
                ]
            ),
            "the price in its statement",
        )
        assert "Healthy" in succeed(command, "doctor", attic)
    assert table(succeed(command, "export", attic, "--by-day"))
    succeed(command, "audit", lab.path / "coordinator")
    assert json.loads(succeed(command, "bench", "--key-bits=2048", "--json"))["estimate"]["devices"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [["simulate"], ["reproduce"], ["clear", REPOSITORY / "examples/book.csv", "--out", "out"]],
    ids=lambda arguments: arguments[0],
)
def test_another_command_names_what_to_install_before_it_begins(venv, tmp_path, arguments):
    done = subprocess.run([venv / "bin/tes-mqtt", *arguments], capture_output=True, text=True, cwd=tmp_path)
    [line] = done.stderr.splitlines()
    assert (done.returncode, f"{venv}/bin/python" in line, "pip install" in line) == (2, True, True)
    assert list(tmp_path.iterdir()) == []
