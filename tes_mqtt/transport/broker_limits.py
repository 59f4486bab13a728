"""What an MQTT 5 broker declares, as a client connects, that it will not do."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from tes_mqtt.protocol.effects import Publish

_LARGEST_PACKET = 5 + 268_435_455
_EXPIRY_BYTES = 5


class BrokerLimits(NamedTuple):
    """The defaults are the standard's, for a broker that declares nothing."""

    unacknowledged: int = 65_535
    qos: int = 2
    retains: bool = True
    has_wildcards: bool = True
    packet_bytes: int = _LARGEST_PACKET

    @classmethod
    def declared(cls, properties: object) -> Self:
        names = (
            *("ReceiveMaximum", "MaximumQoS", "RetainAvailable"),
            *("WildcardSubscriptionAvailable", "MaximumPacketSize"),
        )
        return cls._make(getattr(properties, name, usual) for name, usual in zip(names, cls(), strict=True))

    def unfit(self, topics: Iterable[str]) -> str | None:
        """Why no market can run on this broker."""
        causes = {
            "allows only QoS 0 (max_qos in Mosquitto)": self.qos < 1,
            "keeps no retained messages (retain_available in Mosquitto)": not self.retains,
            "allows no wildcards in subscriptions": not self.has_wildcards
            and any("+" in topic or "#" in topic for topic in topics),
        }
        found = " and ".join(cause for cause, applies in causes.items() if applies)
        return f"the broker cannot carry a market: it {found}" if found else None

    def too_large(self, message: Publish) -> str | None:
        """A broker hangs up on such a message, and would again each time that it was repeated."""
        # The topic's length, the packet's identifier and the properties' length take 5 bytes.
        size = 5 + len(message.topic.encode()) + len(message.payload)
        size += _EXPIRY_BYTES if message.expiry_seconds else 0
        size += 1 + (size.bit_length() + 6) // 7
        if size <= self.packet_bytes:
            return None
        return (
            f"it needs a packet of {size:,} bytes, and the broker takes at most {self.packet_bytes:,}"
            " (max_packet_size in Mosquitto)"
        )
