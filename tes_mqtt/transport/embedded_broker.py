"""The one module that knows iotcore: an MQTT 5 broker on loopback, for demos and tests."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w
from iotcore import Broker

from tes_mqtt.errors import UserError
from tes_mqtt.transport.endpoint import Endpoint

_LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        port: int = probe.getsockname()[1]
        return port


@contextmanager
def embedded_broker(port: int | None = None) -> Iterator[Endpoint]:
    """It has no authentication, so it never listens beyond this machine."""
    endpoint = Endpoint(_LOOPBACK, port or free_port())
    with TemporaryDirectory(prefix="tes-mqtt-") as folder:
        path = Path(folder) / "broker.toml"
        path.write_text(tomli_w.dumps(_configuration(endpoint)))
        broker = Broker(config_path=str(path))
        try:
            broker.start(timeout=30)
        except (OSError, RuntimeError) as error:
            raise UserError(f"cannot start the embedded broker on port {endpoint.port}: {error}") from None
    try:
        yield endpoint
    finally:
        broker.stop()


def _configuration(endpoint: Endpoint) -> dict[str, object]:
    return {
        "id": 0,
        "router": {
            "max_connections": 10_000,
            "max_outgoing_packet_count": 200,
            # Each subscription keeps this much of its past, and a reader further behind loses messages.
            "max_segment_size": 16 << 20,
            "max_segment_count": 8,
        },
        "v5": {
            "1": {
                "name": "v5",
                "listen": f"{endpoint.host}:{endpoint.port}",
                "next_connection_delay_ms": 0,
                "connections": {
                    "connection_timeout_ms": 60_000,
                    "max_payload_size": 128 << 20,
                    "max_inflight_count": 100,
                    "dynamic_filters": False,
                },
            }
        },
    }
