import os

import pytest

from tests.needs import missing
from tests.processes import cycles_with, running, succeed, table, tes, wait_for


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("flags", [[], ["--proofs"]], ids=["plain", "proofs"])
def test_a_device_on_64_bit_arm_bids_in_a_cycle_that_clears(mosquitto, tmp_path, flags):
    python = os.environ.get("TES_MQTT_ARM_PYTHON") or missing("no ARM Python; run this under .ci/with-arm")
    assert succeed(python, "-c", "import platform; print(platform.machine())") == "aarch64\n"
    lab = tmp_path / "lab"
    # Few devices and a long cycle: under emulation, preparing one proof takes seconds.
    sizes = ["--devices=1", "--suppliers=1", "--min-bidders=1", "--cycle-seconds=15", "--gate-seconds=11"]
    tes("init", lab, *sizes, *flags, "--broker", mosquitto.url)
    emulated = (lab / "devices/house-1").rename(tmp_path / "emulated")

    with running("run", lab), running("run", emulated, program=(python, "-m", "tes_mqtt")) as device:

        def cycles_that_it_heard_end():
            assert device.poll() is None
            full = {str(row.cycle): row for row in cycles_with(lab, bids=2)}
            statement = table(tes("export", emulated, "--verify").stdout) if full else []
            return [(line, full[line["cycle"]]) for line in statement if line["cycle"] in full]

        line, outcome = wait_for(cycles_that_it_heard_end, "a cycle with the ARM device's bid", 600)[0]

    assert (outcome.status, line["price"]) == ("cleared", outcome.price)
    assert float(line["quantity_kw"]) > 0
    assert device.returncode == 0
