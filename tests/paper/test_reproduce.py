import re
import subprocess
import sys

import pytest
from matplotlib.image import imread

from tes_mqtt.cli.output.paper_progress import run_experiments
from tes_mqtt.paper.report import significant
from tests.paper.sizes import SMALL, read_rows

FIGURES = ("feeder", "demand", "house", "attacks", "overhead")


def reproduce(*flags):
    command = [sys.executable, "-m", "tes_mqtt", "reproduce", *map(str, flags)]
    return subprocess.run(command, capture_output=True, text=True)


def check_files(out):
    names = {f"{name}.{kind}" for name in FIGURES for kind in ("png", "csv")}
    assert {path.name for path in out.iterdir()} == names | {"report.html"}
    assert imread(out / "feeder.png").shape[1] == 2400
    page = (out / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'src="(.{5})', page) == ["data:"] * len(FIGURES)
    return " ".join(page.split())


@pytest.mark.slow
def test_a_small_full_run_encrypts_every_cycle_through_the_broker(tmp_path, capsys):
    run_experiments(SMALL, tmp_path, "a <small> run")
    page = check_files(tmp_path)
    assert "All 6 cycles" in page
    assert "cleared in the clear" not in page
    assert "a &lt;small&gt; run" in page
    assert [row["encrypted_bids"] for row in read_rows(tmp_path / "feeder.csv")] == ["6"] * 6
    table = read_rows(tmp_path / "overhead.csv")
    assert [row["paper_agent_s"] for row in table] == ["0.58", "0.016"]
    assert page.count('"mark">*') == sum(cell == "true" for row in table for cell in row.values()) == 4
    printed = capsys.readouterr().out
    assert "6 of 6 cycles, 36 bids; largest plaintext error 0 kW" in printed
    assert "12 of 12 named with stamps, 4 without" in printed


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [(0.003519, "0.0035"), (0.0996, "0.10"), (5.22, "5.2"), (9.97, "10"), (6354, "6,400")],
)
def test_times_have_two_figures(seconds, shown):
    assert significant(seconds) == shown


@pytest.mark.parametrize(("flags", "cause"), [((), "it is a file"), (("--seed", -1), "--seed")])
@pytest.mark.slow
def test_bad_flags_are_refused_before_any_work(tmp_path, flags, cause):
    (tmp_path / "taken").write_text("mine")
    done = reproduce("--out", tmp_path / "taken", *flags)
    assert (done.returncode, done.stdout) == (2, "")
    [message] = done.stderr.splitlines()
    assert cause in message
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.timeout(900)  # On a loaded machine.
def test_quick_gives_every_result_at_the_papers_size(tmp_path):
    done = reproduce("--quick", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    page = check_files(tmp_path)
    assert "20, 56, 92, 128, 164, 200, 236, 272" in page
    assert "The other 280 were cleared in the clear" in page

    feeder = read_rows(tmp_path / "feeder.csv")
    assert len(feeder) == 288
    assert max(float(row["load_kw"]) for row in feeder) <= 3500
    assert max(float(row["uncontrolled_kw"]) for row in feeder) > 3800
    assert (feeder[199]["encrypted_bids"], feeder[199]["status"]) == ("1000", "congested")

    demand = read_rows(tmp_path / "demand.csv")
    assert all(row["decrypted_kw"] == row["plain_kw"] for row in demand)
    assert next(row["price"] for row in demand if float(row["plain_kw"]) <= 3500) == feeder[199]["price"]

    attacks = read_rows(tmp_path / "attacks.csv")
    assert len(attacks) == 20
    assert all(row["with_stamps"] == row["true_mode"] for row in attacks)
    assert {row["without_stamps"] for row in attacks if row["true_mode"] in "34"} == {"1"}

    blocks = [row for row in read_rows(tmp_path / "overhead.csv") if row["scheme"] == "block"]
    assert [int(row["ciphertexts_per_bid"]) for row in blocks] == [5, 3, 2, 2, 1, 1, 1, 1]
