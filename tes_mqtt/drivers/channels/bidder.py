"""Runs a `Control` on the home's broker, on a thread of its own, and bids for it."""

import logging
import os
import secrets
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from math import inf
from pathlib import Path
from typing import Any, ClassVar

from tes_mqtt.appliances.arrays import whole_units
from tes_mqtt.drivers.channels.control import Control
from tes_mqtt.drivers.channels.settings import ChannelSettings
from tes_mqtt.drivers.driver import ApplianceTable, Driver
from tes_mqtt.errors import UserError
from tes_mqtt.findings import Finding, failed, ok
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.protocol.effects import AlarmCode, Message, Publish
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network


def connect_at_home(
    network: Network,
    endpoint: Endpoint,
    topics: Sequence[str],
    on_messages: Callable[[list[Message]], None],
    on_connected: Callable[[], None] = lambda: None,
    will: Publish | None = None,
    client_id: str | None = None,
) -> Connection:
    # Every home broker speaks 3.1.1. A random id keeps `doctor` from evicting the running device.
    client_id = client_id or f"tes-{secrets.token_hex(8)}"
    return Connection(
        network, endpoint, client_id, topics, on_messages, on_connected=on_connected, will=will, mqtt5=False
    )


_STEP_SECONDS = 1
_LEAVE_SECONDS = 2
_FIRST_READINGS_SECONDS = 3
_LISTEN_SECONDS = 5
_QUESTIONS_PER_STALE_TIME = 3

_log = logging.getLogger(__name__)


class ChannelBidder(Driver):
    def __init__(self, control: Control, settings: ChannelSettings, folder: Path, name: str) -> None:
        """`name` is for messages, as in `the battery`."""
        self._control, self._settings, self._folder, self._name = control, settings, folder, name
        self.lever = control.lever
        self._endpoint = settings.endpoint(folder)
        self._changed = threading.Condition()
        self._is_connected = self._is_closing = False
        self._broker_problem = "not connected yet"
        self._started_at = self._asked_at = -inf
        self._times_asked = 0
        self._network: Network | None = None
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        self._check_writable()
        for file in self._control.files:
            file.open(self.alarm)
        self._network, self._started_at = Network(), time.monotonic()
        wills = iter(self._control.wills)
        connection = self._connect(self._network, next(wills, None))
        for will in wills:  # MQTT allows a connection only one.
            connect_at_home(self._network, self._endpoint, [], lambda _: None, will=will)
        self._thread = threading.Thread(
            target=self._run, args=[self._network, connection], name=self._name, daemon=True
        )
        self._thread.start()

    def units(self, request: BidRequest) -> list[int] | None:
        with self._changed:
            first_readings_due = self._started_at + _FIRST_READINGS_SECONDS - time.monotonic()
            self._changed.wait_for(lambda: not self._lack(time.monotonic()), max(first_readings_due, 0))
            now = time.monotonic()
            if lack := self._lack(now):
                self.alarm(AlarmCode.NO_READING, f"no bid from {self._name}: {lack}")
                return None
            if self._control.is_astray(now):
                self.alarm(AlarmCode.NOT_FOLLOWING, f"{self._name} does not draw what it is told to")
            kw = self._control.curve_kw(request, now) - 1e-9  # So that a float's noise is not rounded up.
            units: list[int] = whole_units(kw, request.decimals).tolist()
            return units

    def on_price(self, award: Award) -> None:
        self._follow(award)

    def on_no_price(self) -> None:
        self._follow(None)

    def close(self) -> None:
        self._is_closing = True
        self._follow(None)
        if self._thread:
            self._thread.join()

    def check(self) -> list[Finding]:
        """Listens for a few seconds, and sends no command."""
        self._check_writable()
        control, readings = self._control, self._control.readings
        needed = readings.needed
        with Network() as network:
            connection = self._connect(network, None)
            try:
                connection.wait_until_connected()
            except UserError as error:
                return [failed(f"{error}; check broker, username and the password in the profile")]
            connection.publish(control.questions())
            network.run_until(lambda: all(name in readings.latest for name in needed), _LISTEN_SECONDS)
        now = time.monotonic()
        findings = [ok(f"connected to the home broker at {self._endpoint.url}")]
        if not readings.is_reachable:
            findings.append(failed(str(readings.lack(needed[0], now))))
        findings += [self._judge(name) for name in needed] + control.advice(now)
        damaged = (file.path for file in control.files if file.is_damaged)
        return findings + [failed(f"{path} is damaged; the next start sets it aside") for path in damaged]

    def _judge(self, name: str) -> Finding:
        readings = self._control.readings
        topic, role = readings.topic(name), readings.roles[name]
        if (reading := readings.latest.get(name)) is None:
            return failed(
                f"no {name} came on {topic} in {_LISTEN_SECONDS} s; "
                f"check that the appliance is online, and the topics in the profile"
            )
        if reading.value is None:
            wanted = f"from {role.ends[0]:g} to {role.ends[1]:g} {role.unit}" if role.ends else "known"
            return failed(f"the {name} on {topic} is not {wanted}; check its key and unit in the profile")
        if role.is_measured and reading.retained and not readings.source.only_on_change:
            return ok(f"{topic} holds a believable {name} of unknown age; bids begin with the next one")
        return ok(f"{topic} gives a believable {name}")

    def _follow(self, award: Award | None) -> None:
        with self._changed:
            self._control.follow(award)
        if self._network:
            self._network.call_soon(lambda: None)  # Wakes the thread.

    def _lack(self, now: float) -> str | None:
        if not self._is_connected:
            return f"the home broker {self._endpoint.url}: {self._broker_problem}"
        return self._control.lack(now)

    def _check_writable(self) -> None:
        if self._control.files and not os.access(self._folder, os.W_OK):
            raise UserError(
                f"{self._folder}: the owner's settings are saved here; let this user write to the folder"
            )

    def _connect(self, network: Network, will: Publish | None) -> Connection:
        topics = self._control.readings.topics
        return connect_at_home(network, self._endpoint, topics, self._hear, self._connected, will)

    def _connected(self) -> None:
        with self._changed:
            self._is_connected, self._asked_at = True, -inf
            self._control.readings.set_connected(True)

    def _hear(self, messages: list[Message]) -> None:
        with self._changed:
            for message in messages:
                self._control.hear(message, time.monotonic())

    def _run(self, network: Network, connection: Connection) -> None:
        with network:
            try:
                while not self._is_closing:
                    self._step(connection)
                    network.poll(_STEP_SECONDS)
            except Exception as error:  # Its own message might quote a reading.
                self._broker_problem = "its driver has failed; restart this device"
                self.alarm(
                    AlarmCode.BIDDER_FAILED, f"the driver of {self._name} raised {type(error).__name__}"
                )
            finally:
                self._leave(network, connection)
                self._is_connected = False

    def _step(self, connection: Connection) -> None:
        with self._changed:
            now = time.monotonic()
            if not connection.is_connected:
                self._is_connected = False
                self._broker_problem = connection.problem or self._broker_problem
                self._control.readings.set_connected(False)
            elif self._is_time_to_ask(now):
                self._asked_at, self._times_asked = now, self._times_asked + 1
                connection.publish(self._control.questions())
            connection.publish(self._control.decide(now))
            self._control.is_astray(now)
            self.power_kw = self._control.power_kw(now)
            self._changed.notify_all()

    def _is_time_to_ask(self, now: float) -> bool:
        """Sooner while a reading is lacking, since a question is lost on a program that is still starting."""
        wait = self._settings.stale_seconds / _QUESTIONS_PER_STALE_TIME
        if self._settings.keepalive:
            wait = min(wait, self._settings.keepalive.seconds)
        if self._control.lack(now):
            wait = min(wait, 2 ** min(self._times_asked + 1, 16))
        else:
            self._times_asked = 0
        return now - self._asked_at >= wait

    def _leave(self, network: Network, connection: Connection) -> None:
        control = self._control
        with self._changed:
            commands = control.leave(time.monotonic())
        if commands and connection.is_connected:
            connection.publish(commands)
            network.run_until(lambda: connection.is_idle and control.has_left, _LEAVE_SECONDS)
        if not control.has_left or (commands and not (connection.is_connected and connection.is_idle)):
            _log.warning(
                "%s may not be back on its owner's settings; check it, or start this device again",
                self._name,
            )


class ChannelTable(ApplianceTable):
    """An appliance that is real if it has a `channels` table, whose type a subclass narrows."""

    NAME: ClassVar[str]  # For messages.

    channels: ChannelSettings | None = None

    @abstractmethod
    def control(self, link: Any, folder: Path) -> Control:
        """`link` is the `channels` table."""

    @property
    def is_real(self) -> bool:
        return self.channels is not None

    def driver(self, folder: Path) -> Driver:
        assert self.channels
        driver = ChannelBidder(self.control(self.channels, folder), self.channels, folder, self.NAME)
        driver.waits_by = self if self.CAN_WAIT else None
        return driver
