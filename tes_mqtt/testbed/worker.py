"""A process that runs a share of a testbed's devices, so that a simulation uses every core."""

import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection as Pipe
from typing import Any

from tes_mqtt.errors import UserError
from tes_mqtt.testbed.connected_group import ConnectedGroup
from tes_mqtt.testbed.fleet import FleetPlan
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.network import Network


class Worker:
    """The parent's end. Each `tell` is followed by one `answer`."""

    def __init__(self, network: Network, endpoint: Endpoint, plan: FleetPlan) -> None:
        self.names = list(plan.devices)
        self._network = network
        ours, theirs = socket.socketpair()
        with theirs:
            # Not multiprocessing, which would import the caller's script again. Its own session keeps
            # Ctrl-C away from it; it ends when the pipe closes.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._pipe = Pipe(ours.detach())
        self._start = (endpoint, plan)

    def start(self) -> None:
        self.tell(*self._start)

    def tell(self, *command: object) -> None:
        with suppress(ConnectionError):  # `answer` then says why.
            self._pipe.send(command)

    def answer(self) -> Any:
        try:
            reply = _next_from(self._pipe, self._network)
        except (EOFError, ConnectionError):
            raise UserError(f"a device process ended unexpectedly (status {self._process.wait()})") from None
        if isinstance(reply, UserError):
            raise reply
        return reply

    def close(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.wait()


def _next_from(pipe: Pipe, network: Network) -> Any:
    """Serves the network while it waits."""
    ready: list[bool] = []
    network.watch(pipe.fileno(), lambda: ready.append(True))
    try:
        while not ready:
            network.poll()
    finally:
        network.forget(pipe.fileno())
    return pipe.recv()


def _serve(pipe: Pipe) -> None:
    endpoint, plan = pipe.recv()
    devices = plan.build()
    with Network() as network:
        link = ConnectedGroup(network, endpoint, devices)
        link.wait_until_connected()
        pipe.send(None)
        while True:
            match _next_from(pipe, network):
                case "set_time", milliseconds, curves:
                    link.group.set_time(milliseconds, curves)
                    link.group.tick()
                    pipe.send(None)
                case "catch_up", expected:
                    pipe.send(link.catch_up(expected))
                case ("happenings",):
                    pipe.send(link.group.happenings())


if __name__ == "__main__":
    parent = Pipe(int(sys.argv[1]))
    with suppress(EOFError, ConnectionError):
        try:
            _serve(parent)
        except UserError as error:
            parent.send(error)
