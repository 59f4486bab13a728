"""The one module that knows iotcore: a broker on loopback, for demos and tests."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w
from iotcore import Broker

from tes_mqtt.errors import UserError
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.front_door import front_door

_LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        port: int = probe.getsockname()[1]
        return port


@contextmanager
def embedded_broker(port: int | None = None) -> Iterator[Endpoint]:
    """It has no authentication, so it never listens beyond this machine.

    On a given port it takes MQTT 5 and 3.1.1. With none it is the caller's own, and takes only MQTT 5,
    which saves passing every byte through this process.
    """
    if port is None:
        with _iotcore() as endpoint:
            yield endpoint
        return
    try:
        listener = socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise _cannot_start(port, os.strerror(error.errno or 0)) from None
    with listener, _iotcore() as inner, front_door(listener, inner):
        yield Endpoint(_LOOPBACK, listener.getsockname()[1])


@contextmanager
def _iotcore() -> Iterator[Endpoint]:
    endpoint = Endpoint(_LOOPBACK, free_port())
    with TemporaryDirectory(prefix="tes-mqtt-") as folder:
        path = Path(folder) / "broker.toml"
        path.write_text(tomli_w.dumps(_configuration(endpoint)))
        broker = Broker(config_path=str(path))
        try:
            broker.start(timeout=30)
        except (OSError, RuntimeError) as error:
            raise _cannot_start(endpoint.port, error) from None
    try:
        yield endpoint
    finally:
        broker.stop()


def _cannot_start(port: int, cause: object) -> UserError:
    return UserError(f"cannot start the embedded broker on port {port}: {cause}")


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
