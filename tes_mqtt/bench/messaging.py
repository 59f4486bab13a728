"""What MQTT costs a client for each message. The broker is another process, so its work is not counted."""

from itertools import repeat

from tes_mqtt.bench.timing import timed
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Message, Publish
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

_MESSAGES = 1000
_TIMEOUT_SECONDS = 30


def messaging_costs(endpoint: Endpoint, message: Message) -> tuple[float, float]:
    """CPU seconds to send one such message, and to receive one."""
    arrived: list[Message] = []
    # Two networks, so that only one end works at a time.
    with Network() as sending, Network() as receiving:
        sender = Connection(sending, endpoint, "bench-sender", [], arrived.extend)
        sender.wait_until_connected()
        Connection(
            receiving, endpoint, "bench-receiver", [message.topic], arrived.extend
        ).wait_until_connected()

        def send() -> bool:
            sender.publish(repeat(Publish(message.topic, message.payload), _MESSAGES))
            return sending.run_until(lambda: sender.is_idle, _TIMEOUT_SECONDS)

        _, to_send = timed(send)
        _, to_receive = timed(
            lambda: receiving.run_until(lambda: len(arrived) >= _MESSAGES, _TIMEOUT_SECONDS)
        )
    if len(arrived) < _MESSAGES:
        raise UserError(f"the broker at {endpoint.url} delivered {len(arrived):,} of {_MESSAGES:,} messages")
    return to_send / _MESSAGES, to_receive / _MESSAGES
