"""A connection to the home's own broker."""

import secrets
from collections.abc import Callable, Sequence

from tes_mqtt.protocol.effects import Message, Publish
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
