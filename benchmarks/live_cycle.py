"""One real cycle: Mosquitto, the coordinator and the aggregator as `tes-mqtt run`, and generated load."""

import json
import multiprocessing
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from multiprocessing.connection import Connection as Pipe
from multiprocessing.connection import wait
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil  # type: ignore[import-untyped]

from benchmarks.load import Heard, generate_load
from benchmarks.processes import TES_MQTT, cpu_seconds, mosquitto, peak_megabytes, started, wait_for
from tes_mqtt.bench.sample import DECIMALS, sample_curve, sample_market, sample_rules, sample_terms
from tes_mqtt.market.curves import Side, total
from tes_mqtt.market.numbers import from_units
from tes_mqtt.market_choices import Cryptography
from tes_mqtt.protocol.documents.new_market import NewMarket
from tes_mqtt.protocol.records import CoordinatorState, Outcome
from tes_mqtt.storage.folder import LEDGER_FILE, create_folder
from tes_mqtt.storage.ledger import unpack
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.storage.settings import (
    BrokerSettings,
    FeederSettings,
    ParticipantSettings,
    RoleName,
    key_to_text,
)
from tes_mqtt.testbed.fleet import FleetPlan
from tes_mqtt.testbed.plain import plain_clearing
from tes_mqtt.transport.endpoint import Endpoint

_GENERATORS = 2


@dataclass(frozen=True)
class Setup:
    devices: int
    per_connection: int
    key_bits: int
    cycle_seconds: int
    gate_seconds: int


@dataclass(frozen=True)
class Result:
    setup: Setup
    bid_bytes: int
    bids_sent: int
    bids_counted: int
    right_prices: int  # Verified by their devices, marked as counted, and equal to the plain answer.
    sum_is_exact: bool  # At every price of the grid.
    faults: Counter[str]
    phases: dict[str, float]  # When each ended, in seconds after the cycle was opened.
    cpu_seconds: dict[str, float]
    peak_megabytes: dict[str, float]

    @property
    def is_correct(self) -> bool:
        return self.bids_counted == self.right_prices == self.setup.devices and self.sum_is_exact


def run_cycle(setup: Setup, meanwhile: Callable[[], object] = lambda: None) -> Result:
    """`meanwhile` is called about once a second during the cycle."""
    cryptography = Cryptography(key_bits=setup.key_bits)
    rules = sample_rules(
        cryptography, max(setup.devices, 1000), setup.cycle_seconds * 1000, setup.gate_seconds * 1000
    )
    _say(f"making {setup.devices:,} devices")
    new_market = sample_market(cryptography, rules, setup.devices)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="tes-mqtt-bench-")))
        endpoint, broker = stack.enter_context(mosquitto(folder, queue=max(2 * setup.devices, 1000)))
        aggregator = stack.enter_context(_server(folder, "aggregator", new_market, endpoint))
        generators = dict(
            stack.enter_context(_generator(new_market, share, endpoint, setup.per_connection))
            for share in range(_GENERATORS)
        )
        for pipe in generators:
            pipe.recv()
        # The coordinator opens a cycle as it starts, so it starts with one.
        cycle = int(time.time()) // setup.cycle_seconds + 1
        start, end = cycle * setup.cycle_seconds, (cycle + 1) * setup.cycle_seconds
        for pipe in generators:
            pipe.send(end)
        _say(f"waiting {start - time.time():.0f} s for a cycle to start")
        time.sleep(max(start - time.time(), 0))
        groups = {"aggregator": [aggregator], "Mosquitto": [broker], "load": list(generators.values())}
        before = {name: sum(map(cpu_seconds, group)) for name, group in groups.items()}
        groups["coordinator"] = [stack.enter_context(_server(folder, "coordinator", new_market, endpoint))]
        before["coordinator"] = cpu_seconds(groups["coordinator"][0])
        ledger = folder / "coordinator" / LEDGER_FILE
        wait_for(lambda: bool(_opened_at(ledger)), groups["coordinator"][0], folder / "coordinator.log")
        opened = _opened_at(ledger)
        heard: list[Heard] = []
        waiting = list(generators)
        while waiting:
            meanwhile()
            ready = wait(waiting, timeout=1)
            heard += [pipe.recv() for pipe in waiting if pipe in ready]
            waiting = [pipe for pipe in waiting if pipe not in ready]
        cpu = {name: sum(map(cpu_seconds, group)) - before[name] for name, group in groups.items()}
        memory = {name: sum(map(peak_megabytes, group)) for name, group in groups.items()}
        return _judge(setup, new_market, folder, opened, heard, cpu, memory)


def _judge(
    setup: Setup,
    new_market: NewMarket,
    folder: Path,
    opened: float,
    heard: list[Heard],
    cpu: dict[str, float],
    memory: dict[str, float],
) -> Result:
    cycle = int(opened) // setup.cycle_seconds
    logs = {name: _log_lines(folder / f"{name}.log") for name in ("aggregator", "coordinator")}
    with LedgerReader(folder / "coordinator" / LEDGER_FILE) as ledger:
        rows = ledger.query("SELECT detail FROM outcomes WHERE cycle = ?", cycle)
    if not rows:
        sys.exit(f"error: the cycle has no outcome:\n{(folder / 'coordinator.log').read_text()}")
    outcome, grid = unpack(rows[0][0], Outcome), new_market.manifest.rules.grid
    demand = total(map(sample_curve, new_market.devices), Side.DEMAND, grid.points)
    index = plain_clearing(grid, [demand], sample_terms(setup.devices)).index
    assert index is not None
    logged = {
        name: datetime.fromisoformat(line["time"]).timestamp()
        for name, lines in logs.items()
        for line in lines
        if line.get("cycle") == cycle
    }
    ended = {
        "last bid made": max(each.last_bid_at for each in heard),
        "sum recorded": logged.get("aggregator"),
        "outcome recorded": logged.get("coordinator"),
        "last price verified": max(each.last_price_at for each in heard),
    }
    warnings = Counter(
        line["message"] for lines in logs.values() for line in lines if line["level"] != "info"
    )
    return Result(
        setup=setup,
        bid_bytes=max(each.bid_bytes for each in heard),
        bids_sent=sum(each.bids for each in heard),
        bids_counted=sum(outcome.bids.values()),
        right_prices=sum(each.awards[cycle, grid.price(index), True] for each in heard),
        sum_is_exact=outcome.curves.get(Side.DEMAND) == list(demand.units),
        faults=sum((each.faults for each in heard), warnings),
        phases={name: at - opened if at else float("nan") for name, at in ended.items()},
        cpu_seconds=cpu,
        peak_megabytes=memory,
    )


@contextmanager
def _server(
    folder: Path, role: RoleName, new_market: NewMarket, endpoint: Endpoint
) -> Iterator[psutil.Popen]:
    manifest, terms, log = new_market.manifest, sample_terms(len(new_market.devices)), folder / f"{role}.log"
    feeder = FeederSettings(base_price=terms.base_price, capacity_kw=from_units(terms.capacity, DECIMALS))
    settings = ParticipantSettings(
        role=role,
        market=manifest.market,
        name=role,
        registrar=key_to_text(manifest.registrar),
        broker=BrokerSettings(url=endpoint.url),
        feeder=feeder if role == "coordinator" else None,
    )
    keyring = new_market.coordinator if role == "coordinator" else new_market.aggregators[role]
    create_folder(folder / role, settings, keyring, manifest, new_market.roster)
    with started([*TES_MQTT, "run", str(folder / role), "--log-format", "json"], log) as process:
        wait_for(lambda: "connected to" in log.read_text(), process, log)
        yield process


@contextmanager
def _generator(
    new_market: NewMarket, share: int, endpoint: Endpoint, per_connection: int
) -> Iterator[tuple[Pipe, psutil.Process]]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    plan = FleetPlan.of(new_market, list(new_market.devices)[share::_GENERATORS], expected_cycles=100)
    process = context.Process(target=generate_load, args=(theirs, endpoint, plan, per_connection))
    process.start()
    theirs.close()
    try:
        yield ours, psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


def _opened_at(path: Path) -> float:
    """When the coordinator opened its current cycle, or 0."""
    with LedgerReader(path) as ledger:
        rows = ledger.query("SELECT data FROM state")
    return unpack(rows[0][0], CoordinatorState).opening.sent / 1000 if rows else 0


def _log_lines(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines() if line.startswith("{")]


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
