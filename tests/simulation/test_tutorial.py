import re
import shlex
import subprocess
import sys

import pytest

from tests.needs import REPOSITORY
from tests.processes import tes

PAGE = (REPOSITORY / "docs/tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs_as_written_for_its_first_day(tmp_path):
    (strategy, compare, vary), [scenario], [command] = blocks("python"), blocks("toml"), blocks("sh")
    (tmp_path / "thrifty.py").write_text(strategy)
    (tmp_path / "month.toml").write_text(scenario)
    tes(*shlex.split(command)[1:], "--cycles", 288, cwd=tmp_path)
    assert "<th>thrifty</th>" in (tmp_path / "month/report.html").read_text()
    script = [sys.executable, "-c", compare + vary]
    printed = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert printed.startswith(*blocks("text"))
    costs = [float(cost) for cost in re.findall(r"limit [\d.]+: ([\d.]+)", printed)]
    assert costs[0] < costs[1] < costs[2]
