"""compose.yaml, built and run under a project name of its own."""

import os
import re
import secrets
import shlex
import subprocess
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest
from docker.errors import APIError

from tes_mqtt.transport.embedded_broker import free_port
from tests.needs import REPOSITORY, missing
from tests.processes import succeed, table, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

VOLUME_OF = {"broker": "broker", "coordinator": "coordinator", "aggregator": "aggregator", "fleet": "devices"}


class Project:
    def __init__(self, engine):
        self.engine, self.port = engine, free_port()
        self.name = f"tes-test-{secrets.token_hex(3)}"
        self.image = f"localhost/{self.name}:test"
        self.program = shlex.split(os.environ.get("TES_MQTT_COMPOSE", "docker compose"))
        self.environment = os.environ | {
            "TES_MQTT_IMAGE": self.image,
            "TES_MQTT_DASHBOARD_PORT": str(self.port),
            "TES_MQTT_DASHBOARD_HOST": "lab.example",
            "TES_MQTT_DEVICES": "6",
            "TES_MQTT_SUPPLIERS": "5",
            "TES_MQTT_CYCLE_SECONDS": "8",  # One process prepares every device's proof.
        }

    def compose(self, *arguments):
        command = [*self.program, "--file", "compose.yaml", "--project-name", self.name, *arguments]
        return succeed(*command, cwd=REPOSITORY, env=self.environment, stdin=subprocess.DEVNULL)

    def container(self, service):
        labels = [f"com.docker.compose.project={self.name}", f"com.docker.compose.service={service}"]
        [found] = self.engine.containers.list(all=True, filters={"label": labels})
        return found

    def shell(self, service, script):
        status, (output, errors) = self.container(service).exec_run(["sh", "-c", script], demux=True)
        assert status == 0, errors
        return (output or b"").decode()

    def is_healthy(self, service):
        # Run from here, since Podman schedules health checks only under systemd.
        container = self.container(service)
        kind, *command = container.attrs["Config"]["Healthcheck"]["Test"]
        with suppress(APIError):  # Between restarts.
            return container.exec_run(command if kind == "CMD" else ["sh", "-c", *command]).exit_code == 0

    def cleared(self, bids="11"):
        ledger = table(self.shell("coordinator", "tes-mqtt export coordinator"))
        return [row for row in ledger if (row["status"], row["bids"]) == ("cleared", bids)]

    def up(self):
        self.compose("up", "--detach")
        for service in VOLUME_OF:
            wait_for(lambda service=service: self.is_healthy(service), f"{service} to be healthy")

    def key_digests(self):
        script = "find /market -name keys.json -o -name '*.pem' | sort | xargs sha256sum"
        return {service: self.shell(service, script) for service in VOLUME_OF}

    def set_up_after(self, script):
        """The set-up's status and output, once `script` has been at its volumes."""
        mounts = {
            each["Name"]: {"bind": each["Destination"]} for each in self.container("setup").attrs["Mounts"]
        }
        flags = "--key-bits=2048 --devices=6 --suppliers=5 --cycle-seconds=4"
        command = f"{script} && python3 /opt/tes-mqtt/compose/set_up.py {flags}"
        container = self.engine.containers.run(
            self.image, entrypoint=["sh", "-c", command], volumes=mounts, network_mode="none", detach=True
        )
        try:
            return container.wait()["StatusCode"], container.logs().decode()
        finally:
            container.remove(force=True)


@pytest.fixture(scope="module")
def project(engine):
    project = Project(engine)
    try:
        succeed(*project.program, "version")
    except (OSError, AssertionError):
        missing("`docker compose` does not run; TES_MQTT_COMPOSE can name another program")
    try:
        project.up()
        yield project
    finally:
        print(project.compose("logs"))
        project.compose("down", "--volumes")
        with suppress(APIError):
            engine.images.remove(project.image)


def test_up_alone_leads_to_a_cleared_cycle(project):
    assert float(wait_for(project.cleared, "a cycle with every bid")[0]["quantity_kw"]) > 0
    assert project.container("setup").attrs["State"]["ExitCode"] == 0
    project.shell("coordinator", "tes-mqtt audit coordinator")  # It fails for a market without proofs.


def test_the_dashboard_is_the_only_port_and_is_on_loopback(project):
    published = {
        (service, binding["HostIp"], binding["HostPort"])
        for service in VOLUME_OF
        for bindings in project.container(service).ports.values()
        for binding in bindings or []
    }
    assert published == {("coordinator", "127.0.0.1", str(project.port))}


@pytest.mark.parametrize(
    ("name", "is_answered"),
    [("127.0.0.1", True), ("localhost", True), ("lab.example", True), ("other.example", False)],
)
def test_the_dashboard_answers_only_its_own_names(project, name, is_answered):
    with closing(HTTPConnection("127.0.0.1", project.port, timeout=60)) as connection:
        connection.request("GET", "/", headers={"Host": f"{name}:{project.port}"})
        assert (b"<title>" in connection.getresponse().read()) == is_answered


@pytest.mark.parametrize("service", VOLUME_OF)
def test_a_service_is_unprivileged(project, service):
    status = dict(re.findall(r"(\w+):\s+(\S+)", project.shell(service, "cat /proc/1/status")))
    assert (status["Uid"], status["Gid"], status["NoNewPrivs"]) == ("10001", "10001", "1")
    assert int(status["CapBnd"], 16) == 0
    assert re.search(r"(?m)^\S+ / \S+ ro,", project.shell(service, "cat /proc/mounts"))


def test_the_set_up_is_unprivileged_and_has_no_network(project):
    setup = project.container("setup").attrs
    assert setup["Config"]["User"] == "10001:10001"
    assert (setup["HostConfig"]["NetworkMode"], setup["HostConfig"]["ReadonlyRootfs"]) == ("none", True)


@pytest.mark.parametrize("service", VOLUME_OF)
def test_a_service_sees_only_its_own_secrets(project, service):
    own = f"/market/{VOLUME_OF[service]}"
    mounts = project.container(service).attrs["Mounts"]
    assert [(each["Type"], each["Destination"]) for each in mounts if each["Type"] != "tmpfs"] == [
        ("volume", own)
    ]
    secret = project.shell(service, "find /market -type f | xargs grep -lE 'PRIVATE KEY|\"secret\"'").split()
    assert secret
    assert all(path.startswith(f"{own}/") and not path.endswith("ca.key") for path in secret)


def test_without_the_broker_the_others_are_unhealthy_until_it_is_back(project):
    project.container("broker").stop()
    wait_for(lambda: not project.is_healthy("aggregator"), "the aggregator to notice")
    project.container("broker").start()
    wait_for(lambda: project.is_healthy("aggregator"), "the aggregator to recover")


def test_a_second_up_keeps_keys_and_ledgers(project):
    before, keys = wait_for(project.cleared, "a cleared cycle"), project.key_digests()
    project.compose("down")
    project.up()
    kept = project.cleared()
    assert kept[: len(before)] == before
    assert project.key_digests() == keys
    wait_for(lambda: len(project.cleared()) > len(kept), "a new cleared cycle")


def test_the_registrars_commands_reach_the_running_market(project):
    last = int(wait_for(project.cleared, "a cleared cycle")[-1]["cycle"])
    project.compose("run", "--rm", "--entrypoint", "tes-mqtt", "setup", "revoke", "registrar", "house-3")
    assert "user house-3\ntopic deny #" in project.shell("broker", "cat acl")
    wait_for(
        lambda: [row for row in project.cleared(bids="10") if int(row["cycle"]) > last], "a cycle without it"
    )


def test_the_set_up_replaces_only_a_market_that_it_did_not_finish(project):
    for service in VOLUME_OF:
        project.container(service).stop()
    status, output = project.set_up_after("rm -r registrar/*")
    assert (status, "Keeping" in output) == (0, True)
    status, output = project.set_up_after("rm -r aggregator/*")
    assert (status, "lost its volume aggregator" in output) == (2, True)
    status, output = project.set_up_after("test -f coordinator/ledger.sqlite && touch registrar/unfinished")
    assert (status, "Made a new market" in output) == (0, True)


def test_a_market_made_without_proofs_carries_on_without_them(project):
    project.compose("stop")
    status, output = project.set_up_after("touch registrar/unfinished")
    assert (status, "Made a new market" in output) == (0, True)
    project.compose("down")
    project.up()
    assert "Keeping" in project.container("setup").logs().decode()
    wait_for(project.cleared, "a cleared cycle")
    assert project.shell("coordinator", "tes-mqtt audit coordinator || echo $?").split()[-1] == "2"
