"""A coordinator's zones: their settings, meters and reserves, and the commands that fill them."""

from decimal import Decimal
from unittest.mock import patch

import pytest

from tes_mqtt.errors import UserError
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.zones import FEEDER, Pool
from tes_mqtt.protocol.effects import Alarm, Message, Save
from tes_mqtt.protocol.reserves import Settled
from tes_mqtt.runtime.feeds import Meter
from tes_mqtt.runtime.terms import LiveReserve, MeteredLimits, TermsSource, check_terms, zone_warnings
from tes_mqtt.settings.feeder import FeederSettings
from tes_mqtt.settings.tomlfile import validate
from tes_mqtt.storage.folder import Folder
from tes_mqtt.virtual.market import EncryptedMarket
from tests.labs import cli
from tests.processes import contents, edit_settings
from tests.web.markets import FIRST_CYCLE, HOUSES, ZONES, new_market

BROKER = {"url": "mqtt://127.0.0.1"}
NORTH, SOUTH = ({"name": name, "capacity_kw": 30} for name in ("north", "south"))


def feeder(*zones, **keys):
    table = {"base_price": 0.1, "capacity_kw": 60, "zones": list(zones)} | keys
    return validate(table, FeederSettings, "[feeder]")


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ([NORTH | {"parent": "south"}, SOUTH | {"parent": "north"}], "north is in south is in north"),
        ([NORTH | {"parent": "east"}], "the parent east, and there is no zone of that name"),
        ([NORTH, NORTH], "two zones have the name north"),
        ([NORTH | {"name": "high street"}], "letters, digits"),
        ([NORTH | {"meter_topic": "t"}], r"needs a \[feeder.broker\] table"),
        ([NORTH | {"meter_unit": "W"}], "`meter_unit` needs `meter_topic`"),
        ([{"name": "north", "capacity": 3}], "capacity_kw"),
    ],
)
def test_bad_zones_are_named(zones, message):
    with pytest.raises(UserError, match=message):
        feeder(*zones)


def test_a_terms_file_changes_only_what_it_gives(tmp_path):
    alarms, settings = [], feeder(NORTH | {"reserve_kw": 2}, SOUTH, reserve_kw=1, terms_file="terms.toml")

    def zones(text):
        (tmp_path / "terms.toml").write_text(f"[[zones]]\n{text}")
        terms = TermsSource(settings, tmp_path, 0, alarms.append)(0)
        return {name: (zone.capacity, zone.reserve) for name, zone in terms.zones.items()}

    assert zones('name = "north"\ncapacity_kw = 7') == {"north": (7, 2), "south": (30, 1)}
    assert alarms == []
    for text, message in (('name = "nort"', "no zone nort"), ('name = "north"\nparent = "north"', "a loop")):
        assert zones(f"{text}\ncapacity_kw = 7") == {"north": (30, 2), "south": (30, 1)}
        assert message in alarms.pop().detail


def test_silent_homes_behind_a_large_transformer_hold_only_their_share_of_the_feeder(tmp_path):
    reserve = LiveReserve(new_market().manifest.rules, pytest.fail)
    reserve.customers = lambda: {Pool(Side.DEMAND, "north"): 2, Pool(Side.DEMAND, "south"): 10}
    settings = feeder(NORTH | {"capacity_kw": 630}, SOUTH, reserve_kw="auto")
    terms = TermsSource(settings, tmp_path, 0, pytest.fail, reserve=reserve)(0)
    assert {name: zone.reserve for name, zone in terms.zones.items()} == {"north": 5, "south": 3}


def test_each_zone_has_its_own_meter_reserve_and_alarms(tmp_path):
    """The north has three homes that draw 1 kW each, and the south three that draw 4 kW each."""
    made, alarms, now = new_market(zoned=True), [], 0
    rules = made.manifest.rules
    zones = NORTH | {"meter_topic": "n"}, SOUTH | {"meter_topic": "s", "max_correction_kw": 99}
    settings = feeder(*zones, reserve_kw="auto", broker=BROKER)
    meters = {zone.name: Meter(zone, lambda: now) for zone in settings.zones}
    limits = [MeteredLimits(meters[zone.name], zone, rules, alarms.append) for zone in settings.zones]
    reserve = LiveReserve(rules, alarms.append)
    reserve.customers = lambda: made.roster.members.pools
    source = TermsSource(settings, tmp_path, rules.decimals, alarms.append, None, limits, reserve)
    curves = {name: Curve(Side.DEMAND, (100 if ZONES[name] == "north" else 400,) * 5) for name in HOUSES}

    def observe(_name, effect):
        if isinstance(effect, Alarm):
            alarms.append(effect)
        elif isinstance(effect, Save):
            source.observe(effect)

    def run(bidders=HOUSES, **readings):
        nonlocal now
        alarms.clear()
        for zone, payload in readings.items():
            meters[zone].hear(Message(zone[0], payload, False))
        now += 3
        cycle = FIRST_CYCLE + now // 3
        return market.clear(cycle, {name: curves[name] for name in bidders}, source(cycle * 3000)).outcome

    with EncryptedMarket(made, observe=observe) as market:
        run()
        terms = run(north=b"8", south=b"unavailable").terms
        assert (terms.capacity, terms.zones["north"].capacity, terms.zones["south"].capacity) == (
            6000,
            2500,
            3000,
        )
        assert [(each.code, each.detail[:26]) for each in alarms] == [
            ("stale_meter", "in the zone south, topic s")
        ]
        assert 150 <= terms.zones["north"].reserve < 170 and 600 <= terms.zones["south"].reserve < 680

        with patch.object(Settled, "at_meters", autospec=True, side_effect=Settled.at_meters) as at_meters:
            outcome = run(north=b"8", south=b"45")
        assert at_meters.call_count == 1  # It goes through every zone, so it is not for each meter to call.
        statuses = {zone: own.status for zone, own in outcome.zones.items()}
        assert statuses == {FEEDER: "cleared", "north": "cleared", "south": "infeasible"}
        assert [(each.code, each.detail[-14:]) for each in alarms] == [("zone_infeasible", "the zone south")]

    # The reserves of a pool that is left out already stand for the 4 kW that its meter reads.
    limits[:] = [MeteredLimits(meters["north"], settings.zones[0], rules, alarms.append)]
    with EncryptedMarket(made, observe=observe) as market:
        run(HOUSES[2:], north=b"4")
        assert run(HOUSES[2:], north=b"4").terms.zones["north"].capacity == 3000
        assert [(each.code, each.detail[-14:]) for each in alarms] == [("zone_left_out", "the zone north")]


def roster(lab):
    folder = Folder(lab / "coordinator")
    return folder.roster(folder.manifest())


def test_a_device_joins_a_zone_and_is_moved(tmp_path, caplog):
    lab = tmp_path / "lab"
    cli("init", lab, "--devices", 7, "--zones", 2, "--key-bits", 2048)
    settings = Folder(lab / "coordinator").settings.feeder
    assert [(zone.name, zone.capacity_kw) for zone in settings.zones] == [
        ("zone-1", 14),
        ("zone-2", Decimal("10.5")),
    ]
    assert zone_warnings(roster(lab), settings) == []

    assert "in the zone zone-3" in cli("keygen", lab / "devices/attic", "--zone", "zone-3")
    said = cli("enroll", lab, lab / "devices/attic") + caplog.text
    assert "zone-3, which the coordinator's settings lack" in said and "zone-3 has 1 customer" in said
    assert len(zone_warnings(roster(lab), settings)) == 2
    with (lab / "coordinator/settings.toml").open("a") as file:  # As the warning advises.
        file.write('[[feeder.zones]]\nname = "zone-3"\ncapacity_kw = 5\n')
    assert len(zone_warnings(roster(lab), Folder(lab / "coordinator").settings.feeder)) == 1

    said = cli("enroll", lab, "--move", "attic=zone-2", "--move", "house-1=")
    assert "Moved house-1 from the zone zone-1 to the feeder." in said
    assert roster(lab).members["attic"].zone == "zone-2" and roster(lab).members["house-1"].zone == FEEDER

    before = contents(lab)
    for move, message in (("ghost=a", "not enrolled"), ("attic", "DEVICE=ZONE"), ("attic=a b", "letters")):
        with pytest.raises(UserError, match=message):
            cli("enroll", lab, "--move", "house-1=zone-1", "--move", move)
    assert contents(lab) == before

    edit_settings(
        lab / "coordinator",
        feeder={"base_price": 1, "capacity_kw": 1, "zones": [NORTH | {"parent": "north"}]},
    )
    assert "form a loop" in cli("enroll", lab, "--move", "house-1=zone-1") + caplog.text


def test_a_market_that_cannot_have_zones_refuses_them(tmp_path):
    for flags, message in (
        (["--suppliers", 5], "no suppliers"),
        (["--min-bidders", 5], "--devices 10 or more"),
    ):
        with pytest.raises(UserError, match=message):
            cli("init", tmp_path, "--zones", 2, *flags)
    cli("init", tmp_path, "--method", "iterative", "--key-bits", 2048)
    assert "zones" not in (tmp_path / "coordinator/settings.toml").read_text()
    with pytest.raises(UserError, match="sealed method"):
        cli("keygen", tmp_path / "devices/attic", "--zone", "north")
    with pytest.raises(UserError, match="sealed method"):
        cli("enroll", tmp_path, "--move", "house-1=north")
    edit_settings(tmp_path / "coordinator", feeder={"base_price": 1, "capacity_kw": 1, "zones": [NORTH]})
    with pytest.raises(UserError, match="sealed method"):
        list(check_terms(Folder(tmp_path / "coordinator")))
