"""The last release, installed from this clone's history into an environment of its own."""

import subprocess
import sys

import pytest

from tests.environments import environment
from tests.needs import REPOSITORY, missing, program
from tests.processes import succeed

RELEASED_COMMIT = "9a471e8"


class Release:
    def __init__(self, programs):
        self.python = programs / "python"
        self.command = [programs / "tes-mqtt"]

    def __call__(self, *arguments):
        return succeed(*self.command, *arguments)


@pytest.fixture(scope="session")
def installed_release(tmp_path_factory):
    git, folder = [program("git"), "-C", REPOSITORY], tmp_path_factory.mktemp("released")
    archive = folder / "source.tar"
    if subprocess.run(
        [*git, "archive", "--output", archive, RELEASED_COMMIT], capture_output=True
    ).returncode:
        missing(f"this clone lacks the released commit {RELEASED_COMMIT}; try `git fetch --unshallow`")
    source = folder / "source"
    source.mkdir()
    succeed("tar", "--extract", "--file", archive, "--directory", source)
    # Its own pins, which its users have, end at Python 3.14.
    pins = (source if sys.version_info < (3, 15) else REPOSITORY) / "constraints.txt"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONPATH", raising=False)
        return Release(environment(folder / "venv", "--constraint", pins, f"{source}[testing]"))


@pytest.fixture
def released(installed_release, no_python_path):
    """Call it with a command's arguments, for the output."""
    where = succeed(installed_release.python, "-P", "-c", "import tes_mqtt; print(tes_mqtt.__file__)")
    assert where.startswith(str(installed_release.python.parents[1]))
    return installed_release
