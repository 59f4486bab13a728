"""The least that a price can cost its sender: one signature and one publish, as bare library calls."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import paho.mqtt.client as paho
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.processes import mosquitto

_BURST = 100
_SIGNED_BYTES = 257  # With its signature, as long as a price.


class PriceFloor:
    def __init__(self, client: paho.Client) -> None:
        self._client = client
        self._key, self._data = Ed25519PrivateKey.generate(), os.urandom(_SIGNED_BYTES)
        self._samples: list[float] = []

    def sample(self) -> None:
        """Retained, at QoS 1, with the acknowledgement read."""
        began = time.thread_time()
        messages = [self._data + self._key.sign(self._data) for _ in range(_BURST)]
        sent = [self._client.publish("tes/bench/device/house-1/price", each, 1, True) for each in messages]
        while not sent[-1].is_published():
            if self._client.loop():
                raise SystemExit("error: the floor's broker has gone")
        self._samples.append((time.thread_time() - began) / _BURST)

    def seconds(self) -> float:
        """The mean of the samples since it was last asked."""
        self.sample()
        samples, self._samples = self._samples, []
        return mean(samples)


@contextmanager
def price_floor() -> Iterator[PriceFloor]:
    with TemporaryDirectory(prefix="tes-mqtt-bench-") as folder, mosquitto(Path(folder)) as (endpoint, _):
        client = paho.Client(CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.max_inflight_messages = 0
        client.connect(endpoint.host, endpoint.port, keepalive=65_535)
        client.loop()
        yield PriceFloor(client)
        client.disconnect()
