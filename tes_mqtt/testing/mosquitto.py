"""A market's generated broker, in a container."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from docker.errors import DockerException  # type: ignore[import-untyped]
from testcontainers.core.container import DockerContainer
from testcontainers.core.docker_client import DockerClient
from testcontainers.core.wait_strategies import LogMessageWaitStrategy

from tes_mqtt.admin.brokers.mosquitto import CONFIG_FILE
from tes_mqtt.errors import UserError
from tes_mqtt.storage.folder import KEYS_FILE
from tes_mqtt.transport.endpoint import Endpoint

IMAGE = "docker.io/library/eclipse-mosquitto:2.0.22"
IMAGE_VARIABLE = "TES_MQTT_MOSQUITTO_IMAGE"

_PORT = 8883
# For `init`. Not a loopback name, or Mosquitto would listen where no published port leads.
URL_INSIDE = f"mqtts://broker:{_PORT}"
FOLDER_INSIDE = "/srv"
_START_SECONDS = 120


def engine_host() -> str:
    """Where this process reaches published ports. The broker's certificate must name it."""
    try:
        engine = DockerClient()
        with closing(engine.client):
            engine.client.ping()
            host: str = engine.host()
    except (DockerException, OSError) as error:
        raise UserError(f"no container engine answers; start Docker, or set DOCKER_HOST ({error})") from None
    return "127.0.0.1" if host == "localhost" else host


class MosquittoContainer(DockerContainer):
    """Its files are copied in, since a mount would need a local engine and a matching user."""

    def __init__(self, folder: Path, host: str) -> None:
        super().__init__(
            os.environ.get(IMAGE_VARIABLE) or IMAGE,
            entrypoint=["mosquitto", "-c", CONFIG_FILE],
            command="",
            working_dir=FOLDER_INSIDE,
        )
        self._folder, self._host = folder, host
        is_local = Endpoint(host, _PORT).is_loopback
        self.ports[str(_PORT)] = (host, None) if is_local else None  # type: ignore[assignment]
        self.waiting_for(
            LogMessageWaitStrategy(r"mosquitto version \S+ running").with_startup_timeout(_START_SECONDS)
        )
        for file in self._files():
            self.with_copy_into_container(*file)

    @property
    def url(self) -> str:
        return Endpoint(self._host, self.get_exposed_port(_PORT), tls=True).url

    def _files(self) -> Iterator[tuple[bytes, str, int]]:
        for path in self._folder.rglob("*"):
            if path.is_file() and path.name != KEYS_FILE:
                yield (
                    path.read_bytes(),
                    f"{FOLDER_INSIDE}/{path.relative_to(self._folder).as_posix()}",
                    0o600,
                )
