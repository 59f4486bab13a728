"""Connect devices all at once, each over TLS of its own. Restart the broker, and clear a cycle with them.

Exits 1 if a device stays away, or a bid or price is lost.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from benchmarks.cycle_report import print_cycle
from benchmarks.live_cycle import measure_cycle, wait_for_devices
from benchmarks.live_market import LiveMarket, Setup, live_market
from benchmarks.load import Count
from benchmarks.processes import cpu_seconds, peak_megabytes, say
from benchmarks.tables import heading, markdown
from tes_mqtt.cli.terminal import interrupt_on_termination

_PATIENCE_SECONDS = 300
_MOST_DEVICES = 15_000


def kernel_counters() -> Counter[str]:
    """Of this network namespace, so other programs in it add to them."""
    names, values = (line.split()[1:] for line in Path("/proc/net/netstat").read_text().splitlines()[:2])
    return Counter(dict(zip(names, map(int, values), strict=True)))


def rush(market: LiveMarket, begin: Callable[[], None]) -> dict[str, str]:
    """What it takes, from the end of `begin`, until every device is connected and subscribed."""
    before = kernel_counters()
    begin()
    began, broker = time.monotonic(), market.processes["broker"]
    market.wait_until(lambda: 2 * market.count(Count.CONNECTED) >= market.connections, _PATIENCE_SECONDS)
    half = time.monotonic() - began
    wait_for_devices(market, _PATIENCE_SECONDS - half)
    counters = kernel_counters() - before
    return {
        "half connected, s": f"{half:.1f}",
        "all connected, s": f"{time.monotonic() - began:.1f}",
        "packets dropped at a full listen queue": f"{counters['ListenOverflows']:,}",
        "SYN cookies sent": f"{counters['SyncookiesSent']:,}",
        "Mosquitto's CPU ms a device": f"{1000 * cpu_seconds(broker) / market.connections:.2f}",
        "Mosquitto's peak MB": f"{peak_megabytes(broker):,.0f}",
    }


def start_devices(market: LiveMarket) -> None:
    say("connecting the devices, once they have read their certificates")
    market.start_devices()
    market.wait_until(lambda: market.count(Count.PREPARED) > 0, _PATIENCE_SECONDS)


def restart_broker(market: LiveMarket) -> None:
    say("restarting the broker")
    market.processes["broker"].kill()
    market.processes.pop("broker").wait()
    market.wait_until(lambda: market.count(Count.CONNECTED) == 0, _PATIENCE_SECONDS)
    market.start_broker(market.invitation.brokers[0])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.connections",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--devices", type=int, default=5000, help="each with its own certificate")
    devices = parser.parse_args().devices
    interrupt_on_termination()
    if not 5 <= devices <= _MOST_DEVICES:
        parser.error(f"--devices is from 5 to {_MOST_DEVICES:,}")
    print(heading(), "\n")
    with live_market(Setup(devices, 1, 2048, cycle_seconds=0, gate_seconds=120, tls=True)) as market:
        first = rush(market, lambda: start_devices(market))
        again = rush(market, lambda: restart_broker(market))
        header = [f"{devices:,} devices", "at the start", "after the broker restarts"]
        print(markdown(header, ([name, first[name], again[name]] for name in first)), flush=True)
        result = measure_cycle(market)
    print_cycle(result)
    sys.exit(0 if result.is_correct else 1)


if __name__ == "__main__":
    main()
