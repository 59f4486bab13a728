import select
import subprocess
import time

import pytest

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.protocol.wire.stamp import is_retained_topic
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tests.needs import program
from tests.transport.clients import connected


def test_a_burst_arrives_whole_and_in_order(network, mosquitto):
    received = []
    connection = connected(network, mosquitto.endpoint, "both", ["a/#"], received)
    connection.publish(Publish(f"a/{number}", bytes(700)) for number in range(5000))
    assert network.run_until(lambda: len(received) == 5000, 60)
    assert [message.topic for message in received] == [f"a/{number}" for number in range(5000)]


def test_an_answer_that_waits_unread_in_a_busy_process_is_not_taken_for_silence(
    network, mosquitto, monkeypatch
):
    lost = []
    connection = Connection(network, mosquitto.endpoint, "busy", ["t"], print, on_lost=lost.append)
    assert network.run_until(lambda: connection._client, 20)
    assert select.select([connection._client.socket()], [], [], 20)[0]
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 11)
    connection.keep_up()
    assert network.run_until(lambda: connection.is_connected or lost, 20)
    assert not lost


def test_a_fetch_brings_what_is_retained_again(network, mosquitto):
    received, connections = [], []
    connection = connected(
        network, mosquitto.endpoint, "a", ["t", "u"], received, on_connected=lambda: connections.append(1)
    )
    connection.publish([Publish("t", b"kept", retain=True), Publish("u", b"other", retain=True)])
    assert network.run_until(lambda: len(received) == 2, 20)
    connection.fetch("t")
    assert network.run_until(lambda: len(received) == 3, 20)
    assert (received[2], connections) == (("t", b"kept", True), [1])


def test_it_subscribes_again_after_a_restart_and_sends_no_backlog(network, mosquitto):
    received, lost = [], []
    connection = connected(
        network, mosquitto.endpoint, "a", ["t"], received, on_lost=lost.append, max_retry_seconds=0.1
    )
    mosquitto.kill()
    assert network.run_until(lambda: len(lost) >= 2, 20)
    connection.publish([Publish("t", b"stale")])
    mosquitto.start()
    assert network.run_until(lambda: connection.is_connected, 20)
    connection.publish([Publish("t", b"fresh")])
    assert network.run_until(lambda: received, 20)
    assert [message.payload for message in received] == [b"fresh"]


@pytest.mark.parametrize("qos", ["0", "1"])
@pytest.mark.parametrize(
    "option",
    [
        ["user-property", "key", "\ufeff"],
        ["user-property", "key", "long" * 100],
        ["payload-format-indicator", "2"],
        ["content-type", "\ufeff"],
    ],
    ids=["byte-order mark", "long", "unknown format", "content type"],
)
def test_no_property_of_a_stored_message_costs_the_connection(network, mosquitto, option, qos):
    publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-V", "5", "-q", qos]
    subprocess.run([*publish, "-r", "-t", "t", "-m", "body", "-D", "publish", *option], check=True)
    received, lost = [], []
    Connection(network, mosquitto.endpoint, "a", ["t"], received.extend, on_lost=lost.append)
    assert network.run_until(lambda: received or lost, 20)
    assert ([message.payload for message in received], lost) == ([b"body"], [])


def test_stored_bids_are_not_delivered_but_a_stored_open_is(network, mosquitto):
    sender, received = connected(network, mosquitto.endpoint, "sender", [], []), []
    topics = ["tes/m/cycle/1/bid/a/d/0", "tes/m/open"]
    sender.publish(Publish(name, b"old", retain=True) for name in topics)
    assert network.run_until(lambda: sender.is_idle, 20)
    filters = ["tes/m/cycle/+/bid/a/+/+", "tes/m/open"]
    connected(network, mosquitto.endpoint, "a", filters, received, wants_retained=is_retained_topic)
    sender.publish([Publish(topics[0], b"new")])
    assert network.run_until(lambda: any(message.payload == b"new" for message in received), 20)
    assert [(each.topic, each.payload) for each in received] == [(topics[1], b"old"), (topics[0], b"new")]


def test_a_fleet_retries_at_different_times(network, mosquitto, monkeypatch):
    fleet = [connected(network, mosquitto.endpoint, f"d{number}", [], []) for number in range(20)]
    delays, call_later = [], network.call_later
    monkeypatch.setattr(
        network,
        "call_later",
        lambda wait, call: delays.append(wait) if "retry" in repr(call) else call_later(wait, call),
    )
    mosquitto.kill()
    assert network.run_until(lambda: len(delays) == len(fleet), 20)
    assert len(set(delays)) == 20


def test_an_exception_in_a_callback_is_not_swallowed(network, mosquitto):
    connection = Connection(network, mosquitto.endpoint, "a", ["t"], lambda _: 1 / 0)
    connection.wait_until_connected()
    connection.publish([Publish("t", b"")])
    with pytest.raises(ZeroDivisionError):
        network.run_until(lambda: False, 20)


@pytest.mark.parametrize(
    ("url", "endpoint"),
    [
        ("mqtt://lab", Endpoint("lab", 1883)),
        ("mqtts://Lab/", Endpoint("lab", 8883, True)),
        ("mqtt://[::1]:9", Endpoint("::1", 9)),
    ],
)
def test_a_url_gives_its_endpoint(url, endpoint):
    assert Endpoint.from_url(url) == endpoint


@pytest.mark.parametrize(
    "url",
    ["lab:1883", "mqtt://", "mqtt://lab:0", "mqtt://lab:99999", "mqtt://lab/x", "mqtt://a..b", "ws://lab:80"],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(UserError, match="not a broker URL"):
        Endpoint.from_url(url)
