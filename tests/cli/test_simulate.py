from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from tes_mqtt.errors import UserError
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import make_schedule
from tests.needs import REPOSITORY, shared_file
from tests.processes import table, tes
from tests.simulation.runs import run

COLUMNS = "start,status,base_price,price,load_kw,uncontrolled_kw,capacity_kw,outdoor_c,bids,plaintext_error"
WEATHER = [
    "ColumbusWeather2009_Correct.csv",
    "IL-Chicago.tmy2",
    "OH-Columbus_Port_Columbus_Intl_A.tmy3",
    "USA_OH_Columbus-Port.Columbus.Intl.AP.724280_TMY3.epw",
]


def in_memory(**settings):
    return run(**{"houses": 5} | settings)[0]


def hourly_prices(path, first, values):
    times = (datetime.fromisoformat(first) + timedelta(hours=hours) for hours in range(len(values)))
    path.write_text(
        "time,price [$/kWh]\n"
        + "".join(f"{time.isoformat()},{value}\n" for time, value in zip(times, values, strict=True))
    )
    return path


@pytest.mark.slow
def test_the_market_holds_the_limit_on_a_hot_afternoon(tmp_path):
    done = tes("simulate", "--houses", 30, "--cycles", 12, "--start", "2009-08-16T14:00", "--out", tmp_path)
    text = (tmp_path / "cycles.csv").read_text()
    rows = table(text)
    assert text.startswith(COLUMNS)
    assert (rows[0]["start"], rows[0]["base_price"], len(rows)) == ("2009-08-16T14:00:00-04:00", "0.061", 12)
    assert {(row["bids"], row["plaintext_error"], row["capacity_kw"]) for row in rows} == {
        ("30", "0", "105.00")
    }
    assert (
        max(float(row["load_kw"]) for row in rows) <= 105 < max(float(row["uncontrolled_kw"]) for row in rows)
    )
    assert "congested" in done.stdout
    assert (tmp_path / "report.html").stat().st_size > 10_000


@pytest.mark.slow
def test_a_scenario_and_seed_repeat_on_any_broker_and_flags_override_it(tmp_path, mosquitto):
    flags = [
        "--scenario",
        REPOSITORY / "examples/microgrid.toml",
        "--houses",
        20,
        "--cycles",
        4,
        "--start",
        "2009-08-16T12:00",
    ]
    tes("simulate", *flags, "--out", tmp_path / "a")
    tes("simulate", *flags, "--out", tmp_path / "b", "--broker", mosquitto.url)
    first = (tmp_path / "a/cycles.csv").read_text()
    assert first == (tmp_path / "b/cycles.csv").read_text()
    assert {(row["status"], row["bids"]) for row in table(first)} == {("cleared", "25")}


def test_another_seed_gives_other_houses():
    assert in_memory(cycles=1, seed=1)[0].load_kw != in_memory(cycles=1, seed=2)[0].load_kw


def test_the_feeder_example_is_the_papers():
    scenario = Scenario.from_file(REPOSITORY / "examples/feeder.toml")
    assert (scenario.houses, scenario.capacity_kw, len(make_schedule(scenario).starts)) == (1000, 3500, 288)


def test_paths_in_a_scenario_are_relative_to_it(tmp_path):
    hourly_prices(tmp_path / "prices.csv", "2024-07-01T00:00+00:00", ["0.25", "0.5"])
    (tmp_path / "s.toml").write_text('prices = "prices.csv"\nretail_factor = 1.1\nretail_adder = 0.02\n')
    schedule = make_schedule(Scenario.from_file(tmp_path / "s.toml"))
    assert list(map(schedule.base_price, schedule.starts)) == [Decimal("0.295")] * 12 + [Decimal("0.57")] * 12


@pytest.mark.slow
def test_every_real_weather_and_price_file_drives_a_simulation():
    prices = shared_file("data/prices/AEP_RT_LMP.player")
    days = [
        in_memory(weather=shared_file(f"data/weather/{name}"), prices=prices, cycles=14) for name in WEATHER
    ]
    for rows in days:
        assert (rows[0].base_price, rows[0].price) == (Decimal("0.057504"), Decimal("0.06"))
        assert all(10 < row.outdoor_c < 35 and row.bids == 5 for row in rows)
    assert [row.outdoor_c for row in days[2]] == [row.outdoor_c for row in days[3]]


@pytest.mark.parametrize(("day", "hours"), [("2023-03-12", 23), ("2023-11-05", 25), ("2023-12-31T12:00", 24)])
@pytest.mark.slow
def test_a_default_run_is_one_local_day(day, hours):
    rows = in_memory(start=day, cycle_seconds=3600)
    instants = [datetime.fromisoformat(row.start.isoformat()) for row in rows]
    assert instants == [instants[0] + timedelta(hours=hour) for hour in range(hours)]


def test_prices_off_the_grid_are_clipped_to_it(tmp_path):
    prices = hourly_prices(tmp_path / "p.csv", "2024-01-01T00:00+00:00", ["-0.2", "1.7", "0.071"])
    rows = in_memory(prices=prices, cycle_seconds=3600)
    assert [(str(row.base_price), str(row.price)) for row in rows] == [
        ("-0.2", "0.00"),
        ("1.7", "1.00"),
        ("0.071", "0.08"),
    ]
    assert in_memory(prices=prices, cycles=1, capacity_kw=99, grid={"price_min": "-0.5"})[0].price == Decimal(
        "-0.2"
    )


def test_too_little_capacity_is_infeasible():
    [row] = in_memory(cycles=1, capacity_kw=1)
    assert (row.status, row.price) == ("infeasible", 1)


def test_a_run_past_the_prices_stops_before_it_starts(tmp_path):
    prices = hourly_prices(tmp_path / "p.csv", "2024-01-01T00:00+00:00", ["0.1", "0.2"])
    with pytest.raises(UserError, match=r"p\.csv.*02:00"):
        make_schedule(Scenario(prices=prices, cycles=100))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--houses", "0"], "--houses must be"),
        (["--start", "noon"], "--start must be an ISO 8601 time"),
        (["--start", "2023-11-05T01:30"], "add its UTC offset"),
        (["--price-node", "WEST"], "--prices"),
        (["--weather", "nowhere.epw"], "nowhere.epw"),
        (["--scenario", "s.toml"], "did you mean houses"),
        (["--out", "s.toml", "--houses", "5"], "it is a file"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(tmp_path, flags, cause):
    (tmp_path / "s.toml").write_text("huoses = 3\n")
    assert cause in tes("simulate", *flags, status=2, cwd=tmp_path).stderr
