import pytest

from tes_mqtt.testing.mosquitto import FOLDER_INSIDE, URL_INSIDE
from tests.containers.clients import Client
from tests.processes import cycles_with, outcomes, running, table, tes, wait_for


@pytest.mark.slow
def test_a_revoked_device_no_longer_counts_and_is_then_shut_out(broker, tmp_path):
    flags = ["--devices=6", "--cycle-seconds=3", "--gate-seconds=2", "--key-bits=2048"]
    tes("init", tmp_path, *flags, "--broker", URL_INSIDE, "--broker-name", broker.host)
    broker.serve(tmp_path / "broker")
    with running("run", tmp_path, "--broker", broker.url):
        wait_for(lambda: cycles_with(tmp_path, bids=6), "a cycle with every bid")
        tes("revoke", tmp_path / "registrar", "house-3")

        # The broker knows nothing yet: the device still bids, and the aggregator turns it away.
        def sums_that_refused_it():
            sums = table(tes("export", tmp_path / "aggregator").stdout)
            return [row for row in sums if int(row["refused_unknown_sender"])]

        revoked_in = int(wait_for(sums_that_refused_it, "its bid to be refused")[0]["cycle"])
        wait_for(lambda: cycles_with(tmp_path, bids=5, after=revoked_in), "a cycle without it")

        for file in ("acl", "tls/crl.pem"):
            broker.copy_into_container(
                (tmp_path / "broker" / file).read_bytes(), f"{FOLDER_INSIDE}/{file}", 0o600
            )
        broker.get_wrapped_container().kill("HUP")
        wait_for(
            lambda: is_refused(broker.url, tmp_path / "devices/house-3"), "its certificate to be refused"
        )
        assert not is_refused(broker.url, tmp_path / "devices/house-2")
        reloaded_in = outcomes(tmp_path)[-1].cycle
        wait_for(lambda: cycles_with(tmp_path, bids=5, after=reloaded_in), "a cycle after the reload")

    assert not cycles_with(tmp_path, bids=6, after=revoked_in - 1)


def is_refused(url, folder):
    try:
        with Client(url, folder, certificate="tls/observer.pem"):
            return False
    except PermissionError:
        return True
