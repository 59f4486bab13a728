"""Membership changes while real processes run over TLS, and none of them restarts."""

import shutil

import pytest

from tes_mqtt.errors import UserError
from tests.labs import ROOMY, cli

pytestmark = pytest.mark.slow


@pytest.fixture
def lab(make_lab):
    lab = make_lab("--devices", 7, *ROOMY)
    lab.give_orders()
    lab.broker = lab.start_broker()
    lab.coordinator, lab.aggregator, lab.houses = map(lab.run, ("coordinator", "aggregator", "devices"))
    lab.first = lab.next_outcome(bids=7)
    yield lab
    assert [each.poll() for each in lab.processes.values()] == [None] * len(lab.processes)


def test_enrolment_and_revocation_lose_no_cycle(lab):
    old_roster = (lab.registrar / "roster.cose").read_bytes()
    cli("keygen", lab.device("attic"))
    cli("enroll", lab.registrar, lab.device("attic"))
    lab.run("devices/attic").wait_for_log("bid counted")
    lab.next_outcome(bids=8)

    cli("revoke", lab.registrar, "house-1")  # The broker is not told: the roster is enough.
    lab.aggregator.wait_for_log("house-1 is not enrolled")
    lab.next_outcome(bids=7)

    for name in ("aggregator", "coordinator"):
        (lab.path / name / "roster.cose").write_bytes(old_roster)
        getattr(lab, name).wait_for_log("roster 1 is not newer than 3")
    lab.next_outcome()
    assert lab.next_outcome().bids == 7
    assert "house-1 cycle" not in lab.houses.log.split(f"cycle {lab.outcomes()[-2].cycle}", 1)[1]
    lab.assert_none_lost_since(lab.first)


def test_rotating_each_servers_keys_loses_no_cycle(lab):
    old_manifest = (lab.registrar / "manifest.cose").read_bytes()
    for version, name in enumerate(("coordinator", "aggregator"), 2):
        cli("rotate", lab.path / name)
        assert lab.next_outcome(manifest=version).bids == 7
        assert "Erased" in cli("rotate", lab.path / name, "--prune")
    for name in ("aggregator", "aggregator", "coordinator", "coordinator"):  # Faster than cycles pass.
        cli("rotate", lab.path / name)
    lab.next_outcome(manifest=7)

    (lab.path / "coordinator/manifest.cose").write_bytes(old_manifest)
    lab.coordinator.wait_for_log("manifest 1 is not newer than 7")
    assert lab.next_outcome()[0] == 7
    lab.assert_none_lost_since(lab.first)
    assert {row.bids for row in lab.outcomes() if row.cycle >= lab.first.cycle} == {7}


def test_rotating_certificates_loses_no_cycle_and_retires_the_old(lab, clients, scratch):
    before = shutil.copytree(lab.device("house-1"), scratch / "before")
    cli("rotate", lab.path, "--certificates")
    lab.reload(lab.broker)
    with pytest.raises(UserError, match="cannot use the broker"):
        clients.connect(before)
    assert "Healthy" in cli("doctor", lab.device("house-1"))
    lab.next_outcome(bids=7)
    lab.assert_none_lost_since(lab.first)
    assert "no connection" not in lab.houses.log.split("bid counted", 1)[1]

    lab.kill("broker")
    lab.start_broker()
    lab.next_outcome()
    lab.next_outcome(bids=7)
