"""Asks the devices whose bids are missing to send them again."""

import secrets
from collections.abc import Collection, Container

from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.protocol.effects import Effect, Now, Publish, PublishEach
from tes_mqtt.protocol.timekeeping import retry_after
from tes_mqtt.protocol.wire.bodies import Resend
from tes_mqtt.protocol.wire.envelope import sign
from tes_mqtt.protocol.wire.stamp import Stamp

_MAX_REMINDERS = 3  # In one round, not counting those after a reconnection.


class Reminders:
    """One round's. A reminder falls due after a fifth of the round with no new bid."""

    def __init__(
        self, key: SigningKey, stamp: Stamp, devices: Collection[str], closes: int, now: Now
    ) -> None:
        self._key = key
        self._stamp = stamp
        self._devices = devices
        self._left = _MAX_REMINDERS if devices else 0
        self._patience = retry_after((closes - now.monotonic) // 5, key.public)
        self._quiet_since = now.monotonic

    @property
    def due(self) -> int | None:
        return self._quiet_since + self._patience if self._left else None

    def postpone(self, now: Now) -> None:
        self._quiet_since = now.monotonic

    def send_if_due(self, heard: Container[str], now: Now) -> list[Effect]:
        if self.due is None or now.monotonic < self.due:
            return []
        self._left -= 1
        return self.send(heard, now)

    def send(self, heard: Container[str], now: Now) -> list[Effect]:
        self.postpone(now)
        body = Resend(token=secrets.token_bytes(8))
        # Asking 100,000 devices takes a while, and those heard in the meantime are skipped.
        stamps = (self._stamp._replace(recipient=name) for name in self._devices if name not in heard)
        return [PublishEach(Publish(stamp.topic, sign(self._key, stamp, body)) for stamp in stamps)]
