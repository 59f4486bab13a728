"""Connects a coordinator's terms to the file and the topics that its settings name."""

import logging
import secrets
import time
from collections.abc import Iterator, Sequence

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Alarm, Message
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.runtime.monitor import Monitor
from tes_mqtt.runtime.terms.base_price import retail
from tes_mqtt.runtime.terms.metered_limits import MeteredLimits
from tes_mqtt.runtime.terms.price_file import PriceFile, read_price_file
from tes_mqtt.runtime.terms.source import TermsSource
from tes_mqtt.runtime.terms.topics import Meter, PriceTopic
from tes_mqtt.storage.folder import SETTINGS_FILE, Folder
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

_MAX_PACKET_BYTES = 16_384
_FIRST_PRICE_SECONDS = 2


def live_terms(network: Network, folder: Folder, monitor: Monitor) -> TermsSource | None:
    """Whatever this starts ends with the network."""
    settings, rules = folder.settings.feeder, monitor.manifest.rules
    if settings is None:
        return None
    endpoint = _topics_broker(folder)
    feed: PriceFile | PriceTopic | None = None
    if settings.prices:
        feed = PriceFile(folder.path / settings.prices, settings, monitor.note)
        network.members.add(feed)
    elif settings.price_topic:
        feed = PriceTopic(settings)
    meter = Meter(settings) if settings.meter_topic else None
    listeners = [each for each in (feed, meter) if isinstance(each, PriceTopic | Meter)]
    if endpoint and listeners:
        _listen(network, endpoint, listeners, monitor)
    # Only at the start, so that the first cycle need not run on the constant.
    give_up = time.monotonic() + _FIRST_PRICE_SECONDS
    while feed and not feed.is_ready and time.monotonic() < give_up:
        network.poll(0.02)
    prices = retail(feed, settings, rules.grid) if feed else None
    limits = MeteredLimits(meter, settings, rules, monitor.observe) if meter else None
    return TermsSource(settings, folder.path, rules.decimals, monitor.observe, prices, limits)


def check_terms(folder: Folder) -> Iterator[str]:
    """What is wrong just now with the files that the [feeder] table names. Topics are not listened to."""
    settings, rules = folder.settings.feeder, folder.manifest().rules
    if settings is None:
        return
    _topics_broker(folder)
    alarms: list[Alarm] = []
    prices = None
    if name := settings.prices:
        path = folder.path / name
        prices = retail(lambda start: read_price_file(path, settings).at(moment(start)), settings, rules.grid)
    TermsSource(settings, folder.path, rules.decimals, alarms.append, prices)(int(time.time() * 1000))
    yield from (f"{alarm.detail}; check whatever writes that file" for alarm in alarms)


def _topics_broker(folder: Folder) -> Endpoint | None:
    feeder = folder.settings.feeder
    if feeder is None or feeder.broker is None:
        return None
    ours, theirs = folder.settings.broker, feeder.broker
    # A hardened broker allows one connection for each certificate, and ends the older one.
    if ours.certificate_file and (theirs.url, theirs.certificate_file) == (ours.url, ours.certificate_file):
        raise UserError(
            f"{folder.path / SETTINGS_FILE}: [feeder.broker] has the coordinator's own broker and "
            "certificate, and a second connection would end the first; keep the topics on another broker"
        )
    return theirs.endpoint(folder.path)


def _listen(
    network: Network, endpoint: Endpoint, listeners: Sequence[PriceTopic | Meter], monitor: Monitor
) -> None:
    """On a connection of its own, so that nothing on these topics can end the market's."""
    last_problem = None

    def hear(messages: list[Message]) -> None:
        for message in messages:
            for listener in listeners:
                if message.topic == listener.topic:
                    listener.hear(message)

    def tell(problem: str | None = None) -> None:
        nonlocal last_problem
        if problem is None:
            monitor.note(f"connected to the feeder's broker, {endpoint.url}")
        elif problem != last_problem:
            text = f"no connection to the feeder's broker, {endpoint.url}: {problem}; retrying"
            monitor.note(text, logging.WARNING)
        last_problem = problem

    Connection(
        network,
        endpoint,
        f"tes-feeder-{secrets.token_hex(6)}",
        sorted({listener.topic for listener in listeners if listener.topic}),
        hear,
        on_connected=tell,
        on_lost=tell,
        max_retry_seconds=min(30, monitor.manifest.rules.cycle_ms / 3000),
        max_packet_bytes=_MAX_PACKET_BYTES,
    )
