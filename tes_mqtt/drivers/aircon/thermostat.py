"""An air conditioner behind a thermostat on the home's own MQTT broker."""

import logging
import os
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from math import inf
from pathlib import Path

from tes_mqtt.drivers.aircon.conventions import Dialect
from tes_mqtt.drivers.aircon.owner_setpoint_file import read_loan, write_loan
from tes_mqtt.drivers.aircon.room import INDOOR_RANGE_F, Trouble, is_within
from tes_mqtt.drivers.aircon.settings import AirConditionerSettings, ThermostatSettings
from tes_mqtt.drivers.aircon.steering import Loan, Steering
from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.bounded_bidder import BoundedBidder, Finding
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.effects import Message
from tes_mqtt.transport.endpoint import Endpoint, read_password
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

_HAND_BACK_SECONDS = 2
_SETTLE_SECONDS = 10  # After connecting, before silence is worth a warning.
_LISTEN_SECONDS = 5
_QUESTIONS_PER_STALE_TIME = 3

_log = logging.getLogger(__name__)


class ThermostatAirConditioner(BoundedBidder):
    side = Side.DEMAND

    def __init__(self, profile: AirConditionerSettings, link: ThermostatSettings, folder: Path) -> None:
        self._link, self._folder = link, folder
        self._endpoint = _endpoint(link, folder)
        self._saved = read_loan(folder)
        self._steering = Steering(profile, link, self._saved, time.monotonic())
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._trouble = Trouble("the thermostat is heard again")
        self._disk_trouble = Trouble("the owner's setpoint can be saved again")
        self._connected_at = self._asked_at = -inf
        self._is_connected = False
        self._network: Network | None = None
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        _check_writable(self._folder)
        self._network = network = Network()
        connection = _connect(network, self._endpoint, self._steering.dialect, self._hear, self._connected)
        self._thread = threading.Thread(
            target=self._run, args=[network, connection], name="thermostat", daemon=True
        )
        self._thread.start()

    def units(self, request: BidRequest) -> list[int] | None:
        with self._lock:
            outlook = self._steering.outlook(time.monotonic()) if self._is_connected else None
        return outlook.units(request) if outlook else None

    def on_price(self, award: Award) -> None:
        self._follow(float(award.price))

    def on_no_price(self) -> None:
        self._follow(None)

    def close(self) -> None:
        self._closing.set()
        self._follow(None)
        if self._thread:
            self._thread.join()

    def _follow(self, price: float | None) -> None:
        with self._lock:
            self._steering.price = price
        if self._network:
            self._network.call_soon(lambda: None)  # Wakes the control thread.

    def _connected(self) -> None:
        self._connected_at, self._asked_at = time.monotonic(), -inf
        with self._lock:
            self._steering.reconnected()

    def _hear(self, messages: list[Message]) -> None:
        with self._lock:
            for message in messages:
                self._steering.hear(message, time.monotonic())

    def _run(self, network: Network, connection: Connection) -> None:
        with network:
            try:
                while not self._closing.is_set():
                    self._steer(connection, time.monotonic())
                    network.poll()
            except Exception:
                _log.exception("the thermostat's driver failed: no bids until this device is restarted")
            finally:
                self._is_connected = False
                self._hand_back(network, connection)

    def _steer(self, connection: Connection, now: float) -> None:
        steering = self._steering
        self._is_connected = connection.is_connected
        if not connection.is_connected:
            if connection.problem:
                self._trouble.report(f"no bids: the home broker {self._endpoint.url}: {connection.problem}")
            return
        if now - self._asked_at >= self._link.stale_seconds / _QUESTIONS_PER_STALE_TIME:
            self._asked_at = now
            connection.publish(steering.dialect.questions())
        with self._lock:
            setpoint_f, missing = steering.decide(now), steering.missing(now)
            loan = steering.loan
        is_saved = self._save(loan)
        # Saved first, so that no crash can lose the owner's setpoint. Giving it back needs no record.
        if setpoint_f is not None and (is_saved or loan is None or setpoint_f == loan.owner_f):
            connection.publish([steering.dialect.command(setpoint_f)])
        if not missing:
            self._trouble.report(None)
        elif now - self._connected_at > _SETTLE_SECONDS:
            topic = steering.dialect.channels[missing].topic
            self._trouble.report(f"no bids, and the owner's setpoint holds: no usable {missing} on {topic}")

    def _hand_back(self, network: Network, connection: Connection) -> None:
        steering = self._steering
        if connection.is_connected:
            if (setpoint_f := steering.hand_back(time.monotonic())) is not None:
                connection.publish([steering.dialect.command(setpoint_f)])
                network.run_until(lambda: connection.is_idle and steering.loan is None, _HAND_BACK_SECONDS)
            if connection.is_connected and connection.is_idle:
                self._save(steering.loan)
        if self._saved:
            _log.warning(
                "the thermostat has not confirmed the owner's setpoint; check it, or start this device again"
            )

    def _save(self, loan: Loan | None) -> bool:
        try:
            if loan != self._saved:
                write_loan(self._folder, loan)
        except (OSError, UserError) as error:
            self._disk_trouble.report(f"the setpoint is left alone: {error}")
            return False
        self._saved = loan
        self._disk_trouble.report(None)
        return True


def check_thermostat(
    profile: AirConditionerSettings, link: ThermostatSettings, folder: Path
) -> list[Finding]:
    _check_writable(folder)
    read_loan(folder)
    dialect, endpoint = Dialect(link, profile.unit), _endpoint(link, folder)
    needed = [role for role in ("temperature", "setpoint", "mode") if role in dialect.channels]
    heard: dict[str, tuple[str, bool]] = {}

    def hear(messages: list[Message]) -> None:
        heard.update({role: (text, each.retained) for each in messages for role, text in dialect.read(each)})

    with Network() as network:
        connection = _connect(network, endpoint, dialect, hear, lambda: None)
        try:
            connection.wait_until_connected()
        except UserError as error:
            return [(False, f"{error}; check broker, username and the password in [bidder.thermostat]")]
        connection.publish(dialect.questions())
        network.run_until(lambda: all(role in heard for role in needed), _LISTEN_SECONDS)
    findings = [_judge(dialect, role, heard.get(role)) for role in needed]
    return [(True, f"connected to the home broker at {endpoint.url}"), *findings]


def _judge(dialect: Dialect, role: str, heard: tuple[str, bool] | None) -> Finding:
    topic = dialect.channels[role].topic
    if heard is None:
        return False, (
            f"no {role} came on {topic} in {_LISTEN_SECONDS} s; check that the thermostat is online, and "
            "convention and topic in [bidder.thermostat]"
        )
    text, retained = heard
    if role == "mode":
        if text == "cool":
            return True, "the thermostat is set to cool"
        return False, f"the mode on {topic} is not cool, so prices change nothing; set the thermostat to cool"
    if not is_within(dialect.degrees_f(text), INDOOR_RANGE_F):
        return False, (
            f"the {role} on {topic} is no room's in °{dialect.unit}; check the sensor, "
            f"and unit and {role} in [bidder.thermostat]"
        )
    if role == "temperature" and retained:
        return True, f"{topic} holds a believable temperature of unknown age; bids begin with the next one"
    return True, f"{topic} gives a believable {role}"


def _check_writable(folder: Path) -> None:
    if not os.access(folder, os.W_OK):
        raise UserError(f"{folder}: the owner's setpoint is saved here; let this user write to the folder")


def _endpoint(link: ThermostatSettings, folder: Path) -> Endpoint:
    return replace(
        Endpoint.from_url(link.broker),
        username=link.username,
        password=read_password(link.password_file and folder / link.password_file, link.password_env),
        ca_file=link.ca_file and folder / link.ca_file,
    )


def _connect(
    network: Network,
    endpoint: Endpoint,
    dialect: Dialect,
    on_messages: Callable[[list[Message]], None],
    on_connected: Callable[[], None],
) -> Connection:
    # Every home broker speaks 3.1.1. A random id keeps `doctor` from evicting the running device.
    client_id = f"tes-{secrets.token_hex(8)}"
    return Connection(
        network, endpoint, client_id, dialect.topics, on_messages, on_connected=on_connected, mqtt5=False
    )
