"""Markets of old and new processes, over TLS on the Mosquitto that `init` configured."""

import pytest

from tes_mqtt.transport.embedded_broker import free_port
from tests.labs import Lab, cli
from tests.processes import COMMAND, table, wait_for

pytestmark = pytest.mark.slow

SERVERS = ("coordinator", "aggregator")
FEEDER = ("--devices", 5)
AUCTION = ("--devices", 5, "--suppliers", 5)
ONE_SUPPLIER = ("--devices", 6, "--suppliers", 1)  # Each side has a minimum of its own.


def make_lab(folder, size, made_by):
    timing = ["--cycle-seconds", 3, "--gate-seconds", 2, "--key-bits", 2048]
    return Lab(folder / "lab", f"mqtts://127.0.0.1:{free_port()}", *size, *timing, made_by=made_by)


def start(lab, *, servers, devices):
    lab.start(*SERVERS, command=servers)
    lab.run("devices", command=devices)


def stop(lab):
    for name in ("devices", *SERVERS):
        lab.processes[name].terminate()
        assert lab.processes[name].wait(60) == 0


def assert_everyone_bids_and_hears_the_price(lab, export):
    [outcome] = lab.wait_for_cycles()
    for name in (lab.devices[0], lab.devices[-1]):

        def lines(name=name):
            statement = table(export("export", lab.path / name, "--verify"))
            return [line for line in statement if line["cycle"] == str(outcome.cycle) and line["price"]]

        assert wait_for(lines, f"{name}'s statement")[0]["price"] == outcome.price


@pytest.mark.parametrize("size", [FEEDER, AUCTION, ONE_SUPPLIER], ids=["feeder", "auction", "one supplier"])
def test_released_devices_bid_to_todays_servers(released, tmp_path, size):
    with make_lab(tmp_path, size, made_by=cli) as lab:
        released("keygen", lab.device("attic"), "--invitation", lab.registrar / "invitation.toml")
        cli("enroll", lab.registrar, lab.device("attic"))
        lab.start_broker()
        start(lab, servers=COMMAND, devices=released.command)
        assert_everyone_bids_and_hears_the_price(lab, released)


@pytest.mark.parametrize("size", [FEEDER, ONE_SUPPLIER], ids=["feeder", "one supplier"])
def test_todays_devices_bid_to_released_servers(released, tmp_path, size):
    with make_lab(tmp_path, size, made_by=released) as lab:
        cli("keygen", lab.device("attic"), "--invitation", lab.registrar / "invitation.toml")
        released("enroll", lab.registrar, lab.device("attic"))
        lab.start_broker()
        start(lab, servers=released.command, devices=COMMAND)
        assert_everyone_bids_and_hears_the_price(lab, cli)


@pytest.mark.parametrize("size", [FEEDER, ONE_SUPPLIER], ids=["feeder", "one supplier"])
def test_todays_code_carries_on_a_released_market(released, tmp_path, size):
    with make_lab(tmp_path, size, made_by=released) as lab:
        lab.start_broker()
        start(lab, servers=released.command, devices=released.command)
        lab.wait_for_cycles(2)
        stop(lab)
        exported = {name: table(released("export", lab.path / name)) for name in (*SERVERS, lab.devices[0])}

        start(lab, servers=COMMAND, devices=COMMAND)
        assert_everyone_bids_and_hears_the_price(lab, cli)
        cli("rotate", lab.path)
        lab.next_outcome(manifest=2, bids=len(lab.devices))
        stop(lab)

        for name, old_rows in exported.items():
            rows = table(cli("export", lab.path / name))
            assert 0 < len(old_rows) < len(rows)
            assert [
                {column: row[column] for column in old_rows[0]} for row in rows[: len(old_rows)]
            ] == old_rows
        cycles = [row.cycle for row in lab.outcomes()]
        assert cycles == list(range(cycles[0], cycles[-1] + 1))
        assert not list(lab.path.rglob("*.damaged*"))
