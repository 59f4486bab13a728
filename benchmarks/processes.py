"""The programs that a benchmark starts, each stopped when its block ends."""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil  # type: ignore[import-untyped]

from tes_mqtt.transport.embedded_broker import free_port
from tes_mqtt.transport.endpoint import Endpoint

TES_MQTT = [sys.executable, "-m", "tes_mqtt"]


@contextmanager
def started(command: list[str], log: Path, folder: Path | None = None) -> Iterator[psutil.Popen]:
    with log.open("w") as output:
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=folder)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.kill()
        process.wait()


def mosquitto_program() -> str:
    program = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
    if program is None:
        sys.exit("error: this benchmark needs mosquitto")
    return program


@contextmanager
def mosquitto(folder: Path) -> Iterator[tuple[Endpoint, psutil.Popen]]:
    endpoint, config, log = (
        Endpoint("127.0.0.1", free_port()),
        folder / "mosquitto.conf",
        folder / "broker.log",
    )
    config.write_text(
        f"listener {endpoint.port} {endpoint.host}\nallow_anonymous true\nset_tcp_nodelay true\n"
        "connection_messages false\n"
    )
    with started([mosquitto_program(), "-c", str(config)], log) as process:
        wait_for(lambda: is_listening(endpoint), process, log)
        yield endpoint, process


def wait_for(is_ready: Callable[[], bool], process: psutil.Popen, log: Path, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not is_ready():
        if process.poll() is not None or time.monotonic() > deadline:
            sys.exit(f"error: the {log.stem} did not start:\n{log.read_text()}")
        time.sleep(0.05)


def say(text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def peak_megabytes(process: psutil.Process) -> float:
    """The kernel's high-water mark of resident memory, since the program started."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def is_listening(endpoint: Endpoint) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((endpoint.host, endpoint.port)) == 0
