import os
import re
import subprocess

import pytest

from tes_mqtt.admin.brokers.certificates import Authority
from tes_mqtt.errors import UserError
from tes_mqtt.storage.folder import Folder
from tests.brokers import Mosquitto
from tests.labs import cli
from tests.needs import program

TLS = ("--broker", "mqtts://127.0.0.1:8883")


def init(path, *flags):
    return cli("init", path, "--key-bits", 2048, *flags)


def files(path):
    return [each for each in path.rglob("*") if each.is_file()]


def test_no_private_key_is_in_two_files_or_open_to_others(scratch):
    before = os.umask(0)
    try:
        init(scratch / "lab", *TLS, "--leaf-broker", "mqtts://127.0.0.1:8884")
    finally:
        os.umask(before)
    holders = {}
    for path in files(scratch):
        for key in re.findall(rb"BEGIN PRIVATE KEY-----[^-]+", path.read_bytes()):
            assert path.stat().st_mode & 0o777 == 0o600
            assert holders.setdefault(key, path) == path
    # Two for each of nine participants and for the leaf's broker, the root broker's, and the CA's.
    assert len(holders) == 22
    assert [each.parent.parent.name for each in holders.values() if each.name == "ca.key"] == ["registrar"]


@pytest.mark.parametrize(
    ("url", "listener"),
    [
        ("mqtts://localhost", "8883 127.0.0.1"),
        ("mqtts://[::1]:9000", "9000 ::1"),
        ("mqtt://127.0.0.2:9000", "9000 127.0.0.2"),
        ("mqtts://broker.example:9000", "9000"),
    ],
)
def test_the_broker_listens_on_loopback_when_its_host_is_loopback(scratch, url, listener):
    init(scratch, "--broker", url)
    assert re.findall(r"(?m)^listener (.*)", (scratch / "broker/mosquitto.conf").read_text()) == [listener]


def test_no_open_broker_is_configured_for_another_host(scratch):
    assert "prefer mqtts://" in init(scratch, "--broker", "mqtt://broker.example")
    assert not (scratch / "broker").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--broker", "mqtts://two words"], "neither a host name"),
        ([*TLS, "--broker-name", "a\nlistener 1"], "--broker-name.*neither a host name"),
        (["--broker-name", "a"], "makes none"),
        (["--broker-ca", "ca.pem"], "needs an mqtts://"),
        ([*TLS, "--broker-ca", "missing.pem"], "missing.pem"),
        ([*TLS, "--broker-ca", __file__], "no certificate"),
        (["--broker-password-file", __file__], "needs a user name"),
        ([*TLS, "--leaf-broker", "mqtt://127.0.0.1:1"], "all be"),
        ([*TLS, "--leaf-broker", TLS[1]], "of its own"),
        ([*TLS, "--leaf-broker", "mqtts://north.example"], "cannot reach"),
        (["--leaf-broker", "mqtt://localhost:1", "--broker-user", "u"], "init configures"),
        (["--aggregators", 1, *(f"--leaf-broker=mqtt://localhost:{n}" for n in (1, 2))], "at most 1"),
    ],
)
def test_bad_broker_flags_make_nothing(scratch, flags, cause):
    with pytest.raises(UserError, match=cause):
        init(scratch / "lab", *flags)
    assert not (scratch / "lab").exists()


def test_it_warns_only_when_the_work_cannot_fit(scratch):
    assert "estimated" not in init(scratch / "a", "--cycle-seconds", 1)
    warned = init(scratch / "b", "--cycle-seconds", 1, "--scheme", "pointwise", "--devices", 20)
    assert "check 20 bids an estimated 1.0 s" in warned  # 20 × 101 messages at 0.5 ms.
    assert "the gate is 0.5 s" in warned
    assert "--scheme block" in warned
    crowded = ["--cycle-seconds", 1, "--method", "iterative", "--devices", 11]
    assert "on one machine, an estimated 1.6 s" in init(scratch / "c", *crowded)  # 11 × 9 rounds at 16 ms.
    assert "estimated" not in init(scratch / "d", *crowded, "--broker", "mqtts://lab.invalid")


@pytest.mark.parametrize("source", ["file", "variable"])
def test_an_existing_broker_with_a_password(scratch, monkeypatch, source):
    made = scratch / "theirs"
    init(made, *TLS)  # Only for a server certificate.
    passwords, secret, lab = scratch / "passwords", scratch / "secret", scratch / "lab"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "lab", "s3cret pw"], check=True)
    server = made / "broker/tls/server.pem"
    extra = (
        f"user root\nallow_anonymous false\npassword_file {passwords}\ncertfile {server}\nkeyfile {server}\n"
    )
    broker = Mosquitto(scratch, extra).start()
    try:
        secret.write_text("s3cret pw\n")
        login = ["--broker-password-file", secret] if source == "file" else []
        if source == "variable":
            monkeypatch.setenv("TES_MQTT_PASSWORD", "s3cret pw")
        url = f"mqtts://localhost:{broker.port}"
        init(lab, "--broker", url, "--broker-ca", made / "broker/tls/ca.pem", "--broker-user", "lab", *login)
        cli("keygen", lab / "devices/attic", *login)
        cli("enroll", lab, lab / "devices/attic")
        assert f"ok       connection: {url}" in cli("doctor", lab / "devices/attic")
        assert Folder(lab / "coordinator").endpoint().password == "s3cret pw"
        monkeypatch.setenv("TES_MQTT_PASSWORD", "wrong")
        (lab / "coordinator/broker-password").write_text("wrong")
        assert "check the user name and password" in cli("doctor", lab / "coordinator", status=1)
    finally:
        broker.kill()
    assert not (lab / "broker").exists()
    with pytest.raises(UserError):
        Authority.read(lab / "registrar")
    holding = [each for each in files(lab) if b"s3cret" in each.read_bytes()]
    assert {(each.name, each.stat().st_mode & 0o777) for each in holding} <= {("broker-password", 0o600)}
