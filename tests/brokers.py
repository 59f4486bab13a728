"""A Mosquitto of the test's own, on a free loopback port."""

import socket
import subprocess
import time

from tes_mqtt.transport.embedded_broker import free_port
from tes_mqtt.transport.endpoint import Endpoint
from tests.needs import program


class Mosquitto:
    def __init__(self, folder, extra=""):
        self.port = free_port()
        self.endpoint = Endpoint("127.0.0.1", self.port)
        self.url = self.endpoint.url
        self.config = folder / f"mosquitto-{self.port}.conf"
        self.config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"max_queued_messages 100000\nlog_dest none\n{extra}"
        )
        self.process = None

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self.config])
        wait_for_port(self.port)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


def wait_for_port(port, timeout=20):
    deadline = time.monotonic() + timeout
    while True:
        try:
            socket.create_connection(("127.0.0.1", port), 1).close()
            return
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)
