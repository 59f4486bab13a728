"""What the command says on a machine that lacks something."""

import subprocess
import sys

import pytest

from tests.needs import REPOSITORY

WINDOWS_LACKS = ["fcntl", "grp", "pwd", "resource", "termios"]


def run_without(modules, *arguments):
    # Through cli.main, as the scripts that 1.0 installed do.
    script = f"""
import sys
sys.modules.update(dict.fromkeys({modules}))
from tes_mqtt.cli.main import main
main()
"""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=REPOSITORY, timeout=120)


@pytest.mark.parametrize("command", ["init", "run"])
def test_windows_is_told_in_one_line_to_use_wsl(command, tmp_path):
    done = run_without(WINDOWS_LACKS, command, tmp_path)
    [line] = done.stderr.splitlines()
    assert (done.returncode, "WSL" in line) == (2, True)
    assert list(tmp_path.iterdir()) == []


def test_a_missing_library_is_named_with_the_command_that_installs_it(tmp_path):
    done = run_without(["tomli_w"], "init", tmp_path)
    [line] = done.stderr.splitlines()
    assert (done.returncode, "needs tomli-w" in line) == (2, True)
    assert line.endswith(f"{sys.executable} -m pip install --constraint constraints.txt .")


def test_a_missing_module_of_our_own_is_a_bug_and_keeps_its_traceback(tmp_path):
    assert "Traceback" in run_without(["tes_mqtt.storage.folder"], "init", tmp_path).stderr
