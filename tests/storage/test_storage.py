import json
import os
import sqlite3
import time
from contextlib import closing
from datetime import UTC, timedelta, timezone
from decimal import Decimal

import pytest

from tes_mqtt.admin.lab.folders import LabPlan, create_lab
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.documents.keyring import Keyring
from tes_mqtt.protocol.records import CoordinatorState, Missed, Receipt
from tes_mqtt.runtime.terms import TermsSource
from tes_mqtt.storage import statement
from tes_mqtt.storage.folder import Folder, create_folder
from tes_mqtt.storage.keyfile import read_keys
from tes_mqtt.storage.ledger import Damaged, Ledger, set_aside
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.storage.settings import BrokerSettings, FeederSettings, ParticipantSettings, key_to_text
from tests.model.world import CYCLE, FIRST_CYCLE, World, founded


def recorded(world, name, path, cycles, **options):
    """Runs the model with one participant's records going to a real ledger."""
    with closing(Ledger(path, **options)) as ledger:
        ledger.save([world.new_market.manifest.document()])
        save = world._save
        world._save = lambda node, effect: (
            node.name == name and ledger.save(effect.records),
            save(node, effect),
        )
        world.run(cycles * CYCLE - 1)
        return path.with_name(f"{path.name}-wal").stat().st_size if options else None


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab") / "m"
    create_lab(folder, LabPlan(devices=5, key_bits=2048))
    return folder


def test_each_folder_holds_its_own_secrets_and_no_one_elses(lab):
    files = {path: path.read_bytes() for path in lab.rglob("*") if path.is_file()}
    key_files = [path for path in files if path.name == "keys.json"]
    assert len(key_files) == 8
    for path in key_files:
        assert path.stat().st_mode & 0o777 == 0o600
        keys = json.loads(files[path])
        for secret in (*(key["secret"] for key in keys["signing"]), *keys["sealing"], *keys["decryption"]):
            holders = [
                each
                for each, data in files.items()
                if secret.encode() in data or bytes.fromhex(secret) in data
            ]
            assert holders == [path]


def test_init_never_overwrites(lab):
    with pytest.raises(UserError, match="never overwrites"):
        create_lab(lab, LabPlan())


@pytest.mark.parametrize(
    ("spoil", "mode", "cause"),
    [
        (lambda text: text, 0o644, "chmod 600"),
        (lambda text: text[:90], 0o600, "damaged"),
        (lambda text: text.replace('"ed25519"', '"rot13"'), 0o600, "damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), 0o600, "format 2 is newer"),
    ],
)
def test_a_bad_key_file_is_refused_without_quoting_it(lab, tmp_path, spoil, mode, cause):
    text, path = (lab / "aggregator/keys.json").read_text(), tmp_path / "keys.json"
    path.write_text(spoil(text))
    path.chmod(mode)
    with pytest.raises(UserError, match=cause) as error:
        read_keys(path)
    assert json.loads(text)["signing"][0]["secret"][:8] not in str(error.value)


def zero_a_page(data):
    return data[:4096] + bytes(4096) + data[8192:]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda _: b"",
        lambda data: data[:-100],
        lambda data: data[:8192],
        lambda data: bytes(len(data)),
        zero_a_page,
    ],
)
def test_a_damaged_ledger_is_noticed_and_kept(tmp_path, spoil):
    path = tmp_path / "ledger.sqlite"
    recorded(World(), "coordinator", path, 3)
    spoilt = spoil(path.read_bytes())
    for number in (1, 2):
        path.write_bytes(spoilt)
        with pytest.raises(Damaged):
            Ledger(path)
        with pytest.raises(UserError, match="cannot read the ledger"), LedgerReader(path) as reader:
            list(reader.outcomes())
            reader.query("SELECT * FROM recovery")
        assert set_aside(path, 77).name == f"ledger.sqlite.damaged-{number}"
        with closing(Ledger(path)) as ledger:
            assert (ledger.spent_through(), ledger.state(CoordinatorState)) == (77, None)
    assert [each.read_bytes() for each in tmp_path.glob("*.damaged-*")] == [spoilt] * 2


def test_a_flipped_bit_in_the_state_is_noticed(tmp_path):
    path, world = tmp_path / "ledger.sqlite", World()
    recorded(world, "coordinator", path, 2)
    nonce = world.nodes["coordinator"].state.position.nonce
    path.write_bytes(path.read_bytes().replace(nonce, bytes(16)))
    with closing(Ledger(path)) as ledger, pytest.raises(Damaged, match="checksum"):
        ledger.state(CoordinatorState)


def test_a_newer_ledger_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "ledger.sqlite"
    Ledger(path).close()
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(UserError, match="format 2 is newer"):
        Ledger(path)


def test_cycles_written_off_by_a_clock_jump_are_freed_when_it_is_put_back(tmp_path):
    world = World()
    outcome = world.finish_cycle()
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        ledger.save(
            [Missed(manifest=1, first=10, last=10**9), outcome.model_copy(update={"cycle": 10**9 + 1})]
        )
        ledger.save([outcome.model_copy(update={"cycle": 13, "manifest": 2})])
    with LedgerReader(tmp_path / "ledger") as reader:
        assert [row.cycle for row in reader.outcomes()] == [10, 11, 12, 10**9 + 1, 13]


def test_a_device_writes_a_few_kilobytes_a_cycle(tmp_path):
    # The log holds every page written. 101 points under this small key make a bid of a real one's size.
    world = World(founded(points=101, max_devices=1000))
    written = recorded(world, "house-1", tmp_path / "ledger", 20, spare_disk=True)
    assert len(world.sent("bid")[0].payload) > 700
    assert written / 20 < 7000


@pytest.fixture
def household(tmp_path):
    world, folder = World(), tmp_path / "house"
    manifest = world.new_market.manifest
    settings = ParticipantSettings(
        role="device",
        market="test",
        name="house-1",
        registrar=key_to_text(manifest.registrar),
        broker=BrokerSettings(url="mqtt://127.0.0.1"),
        side="demand",
        aggregator="aggregator",
        bidder={"kind": "orders"},
    )
    create_folder(folder, settings, Keyring((world.new_market.devices["house-1"],)), manifest)
    recorded(world, "house-1", folder / "ledger.sqlite", 8)
    return world, Folder(folder)


def read_statement(folder, rows, zone=UTC):
    with LedgerReader(folder.path / "ledger.sqlite") as ledger:
        header, *body = rows(statement.read_lines(folder, ledger, zone, verify=True))
    return [dict(zip(header, row, strict=True)) for row in body]


def test_a_statement_gives_each_cycles_cost_and_each_days_total(household):
    world, folder = household
    # A zone whose midnight falls after the third cycle.
    zone = timezone(-timedelta(milliseconds=(FIRST_CYCLE + 3) * CYCLE % 86_400_000))
    rows, days = (read_statement(folder, kind, zone) for kind in (statement.cycle_rows, statement.day_rows))
    assert [row["price"] for row in rows] == [each.decision.price for each in world.auditor.outcomes.values()]
    costs = [float(row["quantity_kw"]) * float(row["price"]) * 10 / 3600 for row in rows]
    assert [float(row["cost"]) for row in rows] == pytest.approx(costs, abs=1e-9)
    assert [(day["cycles"], float(day["cost"])) for day in days] == [
        (3, pytest.approx(sum(costs[:3]), abs=1e-9)),
        (5, pytest.approx(sum(costs[3:]), abs=1e-9)),
    ]
    assert (rows[2]["day_cost"], rows[7]["day_cost"]) == (days[0]["cost"], days[1]["cost"])


@pytest.mark.parametrize("whose", ["altered", "house-2"])
def test_verify_names_the_cycle_of_a_false_price(household, whose):
    world, folder = household
    own = world.sent("price", "house-1")[-1].payload
    data = (
        own.replace(b"counted\xf5", b"counted\xf4")
        if whose == "altered"
        else world.sent("price", whose)[-1].payload
    )
    with closing(Ledger(folder.path / "ledger.sqlite")) as ledger:
        ledger._database.execute("DELETE FROM receipts WHERE cycle = ?", (world.cycle,))
        ledger.save([Receipt(manifest=1, cycle=world.cycle, data=data, quantity="1")])
    with pytest.raises(UserError, match=f"cycle {world.cycle} does not verify"):
        read_statement(folder, statement.cycle_rows)


@pytest.mark.parametrize(
    ("text", "age", "terms", "complaint"),
    [
        ("base_price = -0.05\ncapacity_kw = 12.5", 0, ("-0.05", 1250), None),
        ("capacity_kw = 0", 0, ("0.06", 0), None),
        ("base_price = 0.3", 4000, ("0.06", 900), "stale"),
        ("base_price = nan", 0, ("0.06", 900), "base_price"),
        ("base_prize = 1", 0, ("0.06", 900), "did you mean base_price"),
        ("", 0, ("0.06", 900), "neither"),
        (None, 0, ("0.06", 900), "terms.toml"),
    ],
)
def test_a_terms_file_is_used_only_while_fresh_and_sound(tmp_path, text, age, terms, complaint):
    settings = FeederSettings(base_price=Decimal("0.06"), capacity_kw=9, terms_file="terms.toml")
    path, alarms = tmp_path / "terms.toml", []
    path.write_text("base_price = 0.9")
    source = TermsSource(settings, tmp_path, 2, alarms.append)
    assert source(0).base_price == "0.9"
    path.unlink()
    if text is not None:
        path.write_text(text)
        os.utime(path, (time.time() - age,) * 2)
    found = source(0)
    assert (found.base_price, found.capacity) == terms
    assert [complaint in alarm.detail for alarm in alarms] == ([True] if complaint else [])
