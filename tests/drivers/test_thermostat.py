"""The thermostat driver on a real Mosquitto, against stand-ins for three kinds of thermostat."""

import json
import logging
import subprocess
import sys
from contextlib import closing

import pytest

from tes_mqtt.bidders.catalog import check_bidder
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network
from tests.bidder_inputs import HOME, NO_WAITING, award, bidder, eventually, request, settings
from tests.brokers import Mosquitto
from tests.needs import REPOSITORY, program

PLAIN = {
    "esphome": (
        "target_temperature/command",
        ("mode/state", "target_temperature/state", "current_temperature/state"),
    ),
    "home_assistant": ("set_temperature", ("state", "temperature", "current_temperature")),
}


class Thermostat:
    def __init__(self, network, broker, convention="esphome", setpoint=24, room=25.37):
        self.convention, self.setpoint, self.room, self.commands = convention, setpoint, room, []
        link = {"broker": broker.url, "convention": convention, "topic": "hall"}
        self.profile = HOME | NO_WAITING | {"thermostat": link}
        topics = [f"hall/{PLAIN[convention][0]}"] if convention in PLAIN else ["hall/set", "hall/get"]
        self.network, self.connection = network, Connection(network, broker.endpoint, "t", topics, self.obey)
        self.connection.wait_until_connected()

    def obey(self, messages):
        for message in messages:
            if message.topic != "hall/get":
                body = json.loads(message.payload)
                self.setpoint = body if self.convention in PLAIN else body["occupied_cooling_setpoint"]
                self.commands.append(self.setpoint)
            self.report()

    def report(self):
        values = ("cool", self.setpoint, self.room)
        if self.convention in PLAIN:
            pairs = zip(PLAIN[self.convention][1], values, strict=True)
            self.connection.publish(
                [Publish(f"hall/{end}", str(value).encode(), True) for end, value in pairs]
            )
        else:
            keys = ("system_mode", "occupied_cooling_setpoint", "local_temperature")
            self.connection.publish(
                [Publish("hall", json.dumps(dict(zip(keys, values, strict=True))).encode())]
            )

    def until(self, holds):
        eventually(holds, lambda: self.network.poll(0.01))

    def report_until(self, holds):
        eventually(holds, lambda: (self.report(), self.network.run_until(lambda: False, 0.03)))


@pytest.fixture
def network():
    with Network() as network:
        yield network


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("tes_mqtt.drivers.aircon.thermostat._HAND_BACK_SECONDS", 0.3)


def close_while_serving(unit, thermostat):
    closed = []
    thermostat.network.in_background(lambda: closed.append(unit.close()))
    thermostat.until(lambda: closed)


@pytest.mark.parametrize(
    ("convention", "changes", "own", "room", "raised"),
    [
        ("esphome", {}, 24, 25.37, 26),
        ("zigbee2mqtt", {"unit": "F", "preferred": 75}, 23.5, 25.37, 25.5),
        ("home_assistant", {"unit": "F", "preferred": 75}, 75, 77.37, 79),
    ],
)
def test_it_bids_follows_the_price_and_restores_on_exit(
    mosquitto, network, tmp_path, caplog, monkeypatch, convention, changes, own, room, raised
):
    monkeypatch.setattr("tes_mqtt.drivers.aircon.thermostat._HAND_BACK_SECONDS", 20)
    caplog.set_level(logging.DEBUG)
    thermostat = Thermostat(network, mosquitto, convention, own, room)
    with closing(bidder(thermostat.profile | changes, tmp_path)) as unit:
        unit.start()
        thermostat.report_until(lambda: unit.bid(request()))
        bid = unit.bid(request())
        assert bid[0] > bid[-1]
        unit.on_price(award(1))
        thermostat.until(lambda: thermostat.setpoint == raised)
        assert (tmp_path / "owner-setpoint.json").stat().st_mode & 0o777 == 0o600
        close_while_serving(unit, thermostat)
    assert thermostat.commands == [raised, own]
    assert not (tmp_path / "owner-setpoint.json").exists()
    assert not caplog.messages


def test_a_setpoint_left_by_a_killed_process_is_taken_back_and_retained_readings_give_no_bid(
    mosquitto, network, tmp_path
):
    thermostat = Thermostat(network, mosquitto)
    code = (
        "from tests.bidder_inputs import *\n"
        f"unit = bidder({thermostat.profile!r}, Path({str(tmp_path)!r}))\n"
        "unit.start(); unit.on_price(award(1)); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=REPOSITORY) as process:
        try:
            thermostat.report_until(lambda: thermostat.setpoint == 26)
        finally:
            process.kill()
    thermostat.until(lambda: thermostat.connection.is_idle)
    thermostat.report = lambda: None
    with closing(bidder(thermostat.profile, tmp_path)) as unit:
        unit.start()
        thermostat.until(lambda: thermostat.setpoint == 24)
        assert unit.bid(request()) is None


def test_bids_pause_while_the_home_broker_is_away(mosquitto, network, tmp_path, caplog):
    thermostat = Thermostat(network, mosquitto)
    with closing(bidder(thermostat.profile, tmp_path)) as unit:
        unit.start()
        thermostat.report_until(lambda: unit.bid(request()))
        mosquitto.kill()
        eventually(lambda: unit.bid(request()) is None and "no bids: the home broker" in caplog.text)
        mosquitto.start()
        thermostat.report_until(lambda: unit.bid(request()) and thermostat.connection.is_connected)
        unit.on_price(award(1))
        thermostat.report_until(lambda: thermostat.setpoint == 26)


def test_the_setpoint_stays_the_owners_when_it_cannot_be_saved(mosquitto, network, tmp_path, caplog):
    thermostat = Thermostat(network, mosquitto)
    with closing(bidder(thermostat.profile, tmp_path)) as unit:
        (tmp_path / "owner-setpoint.json").mkdir()
        unit.start()
        unit.on_price(award(1))
        thermostat.report_until(lambda: "the setpoint is left alone" in caplog.text)
        close_while_serving(unit, thermostat)
    assert 26 not in thermostat.commands


def test_a_damaged_record_is_named(tmp_path):
    (tmp_path / "owner-setpoint.json").write_bytes(bytes(50))
    link = {"broker": "mqtt://localhost", "convention": "esphome", "topic": "hall"}
    with pytest.raises(UserError, match=r"owner-setpoint\.json.*delete this file"):
        bidder(HOME | {"thermostat": link}, tmp_path)


@pytest.mark.parametrize(
    ("room", "passed", "advice"), [(25.37, True, "unknown age"), (77.37, False, "no room's in °C")]
)
def test_the_check_reads_and_sends_no_command(mosquitto, network, tmp_path, room, passed, advice):
    thermostat = Thermostat(network, mosquitto, room=room)
    thermostat.report()
    thermostat.until(lambda: thermostat.connection.is_idle)
    findings = check_bidder(settings(thermostat.profile), tmp_path)
    network.run_until(lambda: thermostat.commands, 0.1)
    assert [ok for ok, _ in findings] == [True, passed, True, True]
    assert advice in findings[1][1]
    assert str(room) not in str(findings)
    assert not thermostat.commands


def test_the_password_comes_from_a_file_or_the_environment(tmp_path, monkeypatch):
    monkeypatch.setattr("tes_mqtt.drivers.aircon.thermostat._LISTEN_SECONDS", 0.05)
    passwords = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "tes", "sésame"], check=True)
    (tmp_path / "secret.txt").write_text("sésame\n", encoding="utf-8")
    monkeypatch.setenv("RIGHT", "sésame")
    monkeypatch.setenv("WRONG", "barley")
    broker = Mosquitto(tmp_path, f"user root\nallow_anonymous false\npassword_file {passwords}\n").start()

    def check(**source):
        link = {"broker": broker.url, "convention": "esphome", "topic": "hall", "username": "tes", **source}
        return check_bidder(settings(HOME | {"thermostat": link}), tmp_path)

    try:
        connected, silent, *_ = check(password_file="secret.txt")
        assert connected[0]
        assert "no temperature came on hall/current_temperature/state" in silent[1]
        assert check(password_env="RIGHT")[0][0]
        assert "refused" in check(password_env="WRONG")[0][1]
        assert "is not set" in check(password_env="TES_NO_SUCH_VARIABLE")[0][1]
    finally:
        broker.kill()
