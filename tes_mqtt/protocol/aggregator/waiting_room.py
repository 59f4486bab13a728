"""MQTT keeps no order between topics, so an answer can overtake the `open` that it answers."""

from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Stamp


class WaitingRoom:
    """Holds the newest early message of each sender and part, so that it cannot grow without bound."""

    def __init__(self) -> None:
        self._held: dict[tuple[str, int], tuple[Stamp, Message]] = {}

    def hold(self, stamp: Stamp, message: Message) -> None:
        held = self._held.get((stamp.sender, stamp.part))
        if held is None or (held[0].manifest, held[0].cycle) < (stamp.manifest, stamp.cycle):
            self._held[stamp.sender, stamp.part] = (stamp, message)
        elif held[1].payload != message.payload:
            raise Rejected(Reason.DUPLICATE if held[0] == stamp else Reason.REORDERED, "another is waiting")

    def empty(self) -> list[tuple[Stamp, Message]]:
        held, self._held = self._held, {}
        return list(held.values())
