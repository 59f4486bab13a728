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
    # The day repeats, so its prices per kWh are nearly the month's.
    shown, got = (
        [float(price) for price in re.findall(r"([\d.]+) per kWh", text)]
        for text in (*blocks("text"), printed)
    )
    assert got == pytest.approx(shown, rel=0.1)
    assert got[1] < got[0]
    costs = [float(cost) for cost in re.findall(r"limit [\d.]+: ([\d.]+)", printed)]
    assert costs[0] < costs[1] < costs[2]
