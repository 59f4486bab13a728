"""A lab market of the test's own: its folders, its generated Mosquittos and its processes."""

import dataclasses
import os
import signal
import subprocess

from typer.testing import CliRunner

from tes_mqtt.admin.brokers.identities import OBSERVER_FILE
from tes_mqtt.cli.main import app
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.storage.folder import Folder
from tes_mqtt.transport.embedded_broker import free_port
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network
from tests.needs import program
from tests.processes import COMMAND, edit_settings, outcomes, wait_for

# For tests in which no cycle may be lost: ample time, and a grid that fits one ciphertext.
ROOMY = ("--cycle-seconds", 5, "--gate-seconds", 3, "--price-step", "0.05")
PATIENCE = 60  # Seconds, on a machine that others share.


def cli(*arguments, status=0):
    """Runs a command in this process, which is quicker. A `UserError` is raised as it is."""
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self._log = log
        with log.open("w") as stream:
            super().__init__([str(each) for each in command], stdout=stream, stderr=stream, **options)

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, count=1):
        def has_logged():
            assert self.poll() is None, self.log
            return self.log.count(text) >= count

        wait_for(has_logged, f"{text!r} in {self._log}")


class Lab:
    market = "test"

    def __init__(self, scratch, name, *flags, scheme="mqtts", leaf_brokers=0):
        self.path = scratch / name
        self.registrar = self.path / "registrar"
        self.url = f"{scheme}://127.0.0.1:{free_port()}"
        self.processes = []
        leaves = [f"--leaf-broker={scheme}://localhost:{free_port()}" for _ in range(leaf_brokers)]
        usual = ["--market", self.market, "--key-bits", 2048, "--cycle-seconds", 2, "--broker", self.url]
        self.output = cli("init", self.path, *usual, *leaves, *flags)

    def device(self, name):
        return self.path / "devices" / name

    def give_orders(self, books=None):
        """Fixed bids, which are exact and cost next to no time."""
        for folder in (self.path / "devices").iterdir():
            bidder = {
                "kind": "orders",
                "orders": [books[folder.name] if books else {"price": 1, "quantity": 1}],
            }
            edit_settings(folder, bidder=bidder)

    def start_broker(self, place="broker", **options):
        broker = self._start([program("mosquitto"), "-c", "mosquitto.conf"], cwd=self.path / place, **options)
        broker.wait_for_log(" running")
        return broker

    def reload(self, broker):
        reloads = broker.log.count("Reloading config")
        broker.send_signal(signal.SIGHUP)
        broker.wait_for_log("Reloading config", reloads + 1)

    def run(self, *places):
        return self._start([*COMMAND, "run", *(self.path / each for each in places)])

    def outcomes(self):
        try:
            return outcomes(self.path)
        except UserError:
            return []  # It is busy.

    def next_outcome(self, **wanted):
        """The first to come from now on that has these fields."""
        seen = len(self.outcomes())

        def matches():
            return [row for row in self.outcomes()[seen:] if wanted.items() <= row._asdict().items()]

        return wait_for(matches, f"an outcome with {wanted}")[0]

    def assert_none_lost_since(self, first):
        rows = [row for row in self.outcomes() if row.cycle >= first.cycle]
        assert [row.cycle for row in rows] == list(range(first.cycle, first.cycle + len(rows)))
        assert [row for row in rows if row.status == "fallback"] == []

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def _start(self, command, **options):
        log = self.path.parent / f"{self.path.name}-{len(self.processes)}.log"
        self.processes.append(Process(command, log, env=os.environ | {"PYTHONUNBUFFERED": "1"}, **options))
        return self.processes[-1]


class Clients(Network):
    """Plain MQTT clients under the identities of a lab's folders."""

    def connect(self, folder, *topics, observer=False, client_id="test", **changes):
        endpoint = Folder(folder).endpoint()
        if observer:
            changes |= {"certificate_file": folder / OBSERVER_FILE, "key_file": None}
        heard, denied = [], []
        client = Connection(
            self,
            dataclasses.replace(endpoint, **changes),
            client_id,
            topics,
            heard.extend,
            on_denied=lambda topic, _: denied.append(topic),
        )
        client.heard, client.denied = heard, denied
        try:
            client.wait_until_connected(PATIENCE)
        except UserError:
            client.close()
            raise
        return client

    def send(self, client, topics, **options):
        """Returns the topics that the broker took."""
        client.denied.clear()
        client.publish(Publish(topic, b"x", **options) for topic in topics)
        self.until(lambda: client.is_idle)
        assert client.is_connected
        return {topic for topic in topics if topic not in client.denied}

    def settled(self, client):
        """The topics that it has heard, once all that the broker held for it has come."""
        self.send(client, ["nowhere"])
        return {message.topic for message in client.heard}

    def until(self, condition):
        assert self.run_until(condition, PATIENCE)
