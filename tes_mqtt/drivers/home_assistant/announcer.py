"""Keeps a device's sensors in Home Assistant up to date. It runs on the network's thread."""

import hashlib
import logging

from tes_mqtt.drivers.channels.home_connection import connect_at_home
from tes_mqtt.drivers.home_assistant.daily_cost import DailyCost
from tes_mqtt.drivers.home_assistant.discovery import REPEAT_SECONDS, Discovery
from tes_mqtt.drivers.home_assistant.settings import HomeAssistantSettings
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import Settings, validate
from tes_mqtt.market.bidding import Award
from tes_mqtt.market.bounded_bidder import Finding
from tes_mqtt.protocol.effects import Message
from tes_mqtt.storage.folder import SETTINGS_FILE, Folder
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.network import Network

_SUBSCRIBE_SECONDS = 3  # Home Assistant needs a moment to listen to a sensor that it has just discovered.

_log = logging.getLogger(__name__)


class _Table(Settings):
    home_assistant: HomeAssistantSettings


class Announcer:
    def __init__(self, network: Network, folder: Folder, market: Endpoint) -> None:
        settings, endpoint = _read_settings(folder, market)
        self._network = network
        self._discovery = discovery = Discovery(settings, folder.settings.market, folder.settings.name)
        self._cost = DailyCost(folder)
        self._award: Award | None = None
        self._problem: str | None = None
        self._is_closed = False
        self._connection = connect_at_home(
            network,
            endpoint,
            [discovery.status_topic],
            self._hear,
            self._announce,
            discovery.availability(online=False),
            # Always the same, so that the will of a connection before a power cut cannot come later.
            f"tes-{hashlib.sha256(discovery.id.encode()).hexdigest()[:16]}",
        )
        network.call_later(_SUBSCRIBE_SECONDS, self._repeat)

    def show(self, award: Award | None) -> None:
        self._award = award
        if award:
            self._cost.add(award)
        self._send_state()

    def close(self) -> None:
        self._is_closed = True
        self._connection.publish([self._discovery.availability(online=False)])
        self._connection.close()

    def _hear(self, messages: list[Message]) -> None:
        if any(message.payload == b"online" and not message.retained for message in messages):
            self._announce()

    def _announce(self) -> None:
        self._connection.publish([self._discovery.config(), self._discovery.availability(online=True)])
        self._send_state()
        self._network.call_later(_SUBSCRIBE_SECONDS, self._send_state)

    def _send_state(self) -> None:
        self._connection.publish([self._discovery.state(self._award, *self._cost.today())])

    def _repeat(self) -> None:
        if self._is_closed:
            return
        self._network.call_later(REPEAT_SECONDS, self._repeat)
        self._send_state()
        problem = self._connection.problem
        if problem and problem != self._problem:
            _log.warning("Home Assistant's broker %s: %s; retrying", self._connection.endpoint.url, problem)
        self._problem = problem


def check_announcing(folder: Folder, market: Endpoint) -> list[Finding]:
    """Connects, and publishes nothing."""
    if folder.settings.home_assistant is None:
        return []
    try:
        _, endpoint = _read_settings(folder, market)
        with Network() as network:
            connect_at_home(network, endpoint, [], lambda _: None).wait_until_connected()
    except UserError as error:
        return [(False, f"{error}; check [home_assistant]")]
    return [(True, f"connected to Home Assistant's broker at {endpoint.url}")]


def _read_settings(folder: Folder, market: Endpoint) -> tuple[HomeAssistantSettings, Endpoint]:
    source = str(folder.path / SETTINGS_FILE)
    settings = validate({"home_assistant": folder.settings.home_assistant}, _Table, source).home_assistant
    home = settings.endpoint(folder.path)
    if home.port == market.port and (home.host == market.host or (home.is_loopback and market.is_loopback)):
        raise UserError(
            f"{source}: home_assistant.broker is the market's broker, where others could read this "
            "device's awards; give the home's own"
        )
    return settings, home
