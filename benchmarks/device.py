"""Measure one device's memory and CPU, as its own process in a lab market on Mosquitto with TLS."""

import argparse
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.processes import (
    TES_MQTT,
    cpu_seconds,
    mosquitto_program,
    peak_megabytes,
    started,
    wait_for,
)
from benchmarks.tables import heading, markdown, verdict
from tes_mqtt.cli.terminal import interrupt_on_termination
from tes_mqtt.storage.folder import LEDGER_FILE
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.transport.embedded_broker import free_port

MAX_MEGABYTES = 80
MAX_CPU_PERCENT = 1
_DEVICES = 5


def measure(folder: Path, cycle_seconds: int, cycles: int) -> tuple[float, float]:
    """Peak megabytes, and the per cent of one core used over whole cycles, bidding included."""
    lab, log = folder / "lab", folder / "device.log"
    flags = ["--devices", str(_DEVICES), "--cycle-seconds", str(cycle_seconds)]
    broker = f"mqtts://127.0.0.1:{free_port()}"
    subprocess.run([*TES_MQTT, "init", lab, *flags, "--broker", broker], check=True, capture_output=True)
    house = (lab / "devices/house-1").rename(folder / "house-1")

    def full_cycles() -> int:
        with LedgerReader(lab / "coordinator" / LEDGER_FILE) as ledger:
            return sum(row.bids == _DEVICES for row in ledger.outcomes())

    with (
        started([mosquitto_program(), "-c", "mosquitto.conf"], folder / "broker.log", lab / "broker"),
        started([*TES_MQTT, "run", str(lab)], folder / "lab.log"),
        started([*TES_MQTT, "run", str(house)], log) as device,
    ):
        wait_for(lambda: full_cycles() > 0, device, log, 2 * cycle_seconds + 60)
        time.sleep(min(2, cycle_seconds / 2))  # Until it has its price and has prepared the next bid.
        counted, before = full_cycles(), cpu_seconds(device)
        time.sleep(cycles * cycle_seconds)
        used = cpu_seconds(device) - before
        if full_cycles() - counted < cycles - 1:  # The first cycle may have opened late.
            raise SystemExit(f"error: the device missed cycles:\n{log.read_text()}")
        return peak_megabytes(device), 100 * used / (cycles * cycle_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.device",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--cycle-seconds", type=int, default=300, help="of the market")
    parser.add_argument("--cycles", type=int, default=3, help="to measure, after the first")
    flags = parser.parse_args()
    interrupt_on_termination()
    if flags.cycles < 2 or flags.cycle_seconds < 2:
        parser.error("it needs 2 cycles of 2 seconds, at least")
    print(heading(), f"{flags.cycles} cycles of {flags.cycle_seconds} s.\n")
    with TemporaryDirectory(prefix="tes-mqtt-bench-") as folder:
        megabytes, percent = measure(Path(folder), flags.cycle_seconds, flags.cycles)
    rows = [
        ["peak MB", f"{megabytes:.0f}", f"< {MAX_MEGABYTES}", verdict(megabytes < MAX_MEGABYTES)],
        ["% of a core", f"{percent:.2f}", f"< {MAX_CPU_PERCENT}", verdict(percent < MAX_CPU_PERCENT)],
    ]
    print(markdown(["one device", "measured", "target", ""], rows))


if __name__ == "__main__":
    main()
