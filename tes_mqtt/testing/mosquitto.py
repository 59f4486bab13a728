"""A market's generated broker, in a container."""

import os
from contextlib import closing
from pathlib import Path

from docker.errors import DockerException  # type: ignore[import-untyped]
from testcontainers.core.config import ConnectionMode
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
_READY_FILE = "ready"
_START_SECONDS = 120


def check_engine() -> None:
    try:
        with closing(DockerClient().client) as engine:
            engine.ping()
    except (DockerException, OSError) as error:
        raise UserError(f"no container engine answers; start Docker, or set DOCKER_HOST ({error})") from None


class MosquittoContainer(DockerContainer):
    """Enter it, make a market whose broker's certificate names `host`, and `serve` that broker's folder.

    The order is forced: where the tests run in a container too, `host` is known only once this one runs.
    """

    def __init__(self) -> None:
        check_engine()
        script = f"until [ -e {_READY_FILE} ]; do sleep 0.1; done; exec mosquitto -c {CONFIG_FILE}"
        super().__init__(
            os.environ.get(IMAGE_VARIABLE) or IMAGE,
            entrypoint=["sh", "-c", script],
            command="",
            working_dir=FOLDER_INSIDE,
        )
        engine = self.get_docker_client()
        self._mode = engine.get_connection_mode()
        self._engine_host: str = "127.0.0.1" if engine.host() == "localhost" else engine.host()
        if self._mode.use_mapped_port:
            is_local = self._mode is ConnectionMode.docker_host and Endpoint(self.host, _PORT).is_loopback
            self.ports[str(_PORT)] = (self.host, None) if is_local else None  # type: ignore[assignment]

    @property
    def host(self) -> str:
        """Where this process reaches the container."""
        if self._mode is ConnectionMode.docker_host:
            return self._engine_host
        # Not `get_container_host_ip`, which reads a field that Podman leaves out.
        container = self.get_wrapped_container()
        container.reload()
        network, *_ = container.attrs["NetworkSettings"]["Networks"].values()
        return str(network["Gateway" if self._mode is ConnectionMode.gateway_ip else "IPAddress"])

    @property
    def url(self) -> str:
        return Endpoint(self.host, self.get_exposed_port(_PORT), tls=True).url

    def serve(self, folder: Path) -> None:
        """Its files are copied in, since a mount would need a local engine and a matching user."""
        for path in folder.rglob("*"):
            if path.is_file() and path.name != KEYS_FILE:
                inside = f"{FOLDER_INSIDE}/{path.relative_to(folder).as_posix()}"
                self.copy_into_container(path.read_bytes(), inside, 0o600)
        self.copy_into_container(b"", f"{FOLDER_INSIDE}/{_READY_FILE}")
        is_running = LogMessageWaitStrategy(r"mosquitto version \S+ running")
        try:
            is_running.with_startup_timeout(_START_SECONDS).wait_until_ready(self)
        except (TimeoutError, RuntimeError) as error:
            error.add_note(b"".join(self.get_logs()).decode(errors="replace"))
            raise
