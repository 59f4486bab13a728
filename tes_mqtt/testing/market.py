"""A live market for one test."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import tomli_w
from pydantic import ValidationError

from tes_mqtt.admin.lab.folders import create_lab
from tes_mqtt.api import (
    MAX_QUANTITY,
    Feeder,
    Result,
    check_outlook,
    feeder_keys,
    shape_keys,
    sides_of,
    zone_ids,
    zone_keys,
    zone_results,
    zones_of,
)
from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Bidder
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import Number, to_decimal
from tes_mqtt.market.outlook import Outlook
from tes_mqtt.protocol.documents.new_market import ROOT_AGGREGATOR
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.protocol.outlooks import write_outlook
from tes_mqtt.protocol.wire.bodies import MAX_OUTLOOK_PRICES, Fallback
from tes_mqtt.protocol.wire.stamp import COORDINATOR
from tes_mqtt.runtime.live_device import LiveDevice
from tes_mqtt.runtime.live_server import LiveServer
from tes_mqtt.settings.feeder import FeederSettings, FeederTerms, ZoneSettings
from tes_mqtt.settings.market import DEFAULT_GRID
from tes_mqtt.settings.plans import LabPlan
from tes_mqtt.settings.tomlfile import validate
from tes_mqtt.storage.files import write_file
from tes_mqtt.storage.folder import LEDGER_FILE, Folder
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.testing.mosquitto import URL_INSIDE, MosquittoContainer
from tes_mqtt.testing.watched import WatchedBidder
from tes_mqtt.transport.network import Network

_TERMS_FILE = "terms.toml"
_PATIENCE_SECONDS = 60
_POLL_SECONDS = 0.02
_MOST_MISSED_CYCLES = 5
_OUTLOOK_LIMITS = {
    "start": "a start from 1970 to 9891",
    "step": "a step from one minute to one day",
    "prices": f"1 to {MAX_OUTLOOK_PRICES} prices, each with at most 40 decimals",
}


def _sendable(outlook: Outlook | None) -> Outlook | None:
    """Refuses here what would otherwise stop the coordinator, or be dropped on the way."""
    check_outlook(outlook, "LiveMarket")
    if outlook is None:
        return None
    if any(outlook.premiums) or outlook.recent_premium:
        raise UserError("LiveMarket: each device learns its own premiums; leave them out, or use Market")
    try:
        outlook = replace(outlook, prices=tuple(map(to_decimal, outlook.prices)))
        write_outlook(outlook)
    except ValidationError as error:
        limit = _OUTLOOK_LIMITS[str(error.errors()[0]["loc"][0])]
        raise UserError(f"LiveMarket: an outlook that is sent must have {limit}") from None
    except ValueError as error:
        raise UserError(f"LiveMarket: one of the outlook's prices: {error}") from None
    return outlook


class LiveMarket:
    """`tes_mqtt.Market`, but as deployed: Mosquitto in a container, mutual TLS, ledgers and the real clock.

    Use it in a `with` block, or through the fixture `live_market`. An exception in a bidder reaches
    the caller of `run_cycle` or `close`.
    """

    folder: Path  # As `init` makes it. It is deleted on closing.
    broker_url: str

    def __init__(
        self,
        *,
        customers: Mapping[str, Bidder],
        suppliers: Mapping[str, Bidder] | None = None,
        feeder: Feeder | None = None,
        grid: PriceGrid = DEFAULT_GRID,
        max_quantity: Number = MAX_QUANTITY,
        cycle_seconds: int = 4,
        max_export: Number = 0,
        proofs: bool = False,
        outlook: Outlook | None = None,
    ) -> None:
        suppliers = suppliers or {}
        if not customers or bool(suppliers) == bool(feeder):
            raise ValueError("a market needs customers, and either suppliers or a feeder")
        sides = sides_of(customers, suppliers, feeder)
        self.feeder, self.outlook = feeder, outlook  # Each may be replaced between cycles.
        self._sent_outlook, self._has_outlook = _sendable(outlook), outlook is not None
        self._cycle_seconds = cycle_seconds
        self._customers, self._zones = list(customers), zones_of(feeder, customers)
        self._zone_ids = set(zone_ids(feeder).values())
        self._participants: dict[str, LiveDevice | LiveServer] = {}
        self._bidders: dict[str, WatchedBidder] = {}
        choices = shape_keys(len(sides), max_quantity, max_export) | {
            "devices": len(customers),
            "suppliers": len(suppliers),
            "min_bidders": 1,
            "key_bits": 2048,
            "proofs": proofs,
            "outlook": self._has_outlook,
            "cycle_seconds": cycle_seconds,
            # A cycle closes once everyone has bid, so a late gate costs nothing and spares a busy machine.
            "gate_seconds": to_decimal(cycle_seconds) * 3 / 4,
            "price_min": grid.minimum,
            "price_max": grid.maximum,
            "price_step": grid.step,
            "broker": URL_INSIDE,
        }
        plan = validate(choices, LabPlan, "LiveMarket")
        plan.rules(Rule.FEEDER if feeder else Rule.AUCTION)  # Refuses bad ones before a container starts.
        with ExitStack() as stack:
            self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="tes-mqtt-")))
            broker = stack.enter_context(MosquittoContainer())
            houses = {f"house-{number}": name for number, name in enumerate(customers, 1)}
            zones = {house: self._zones[name] for house, name in houses.items() if name in self._zones}
            create_lab(self.folder, plan.model_copy(update={"broker_name": (broker.host,)}), zones=zones)
            broker.serve(self.folder / "broker")
            self.broker_url = broker.url
            self._network = stack.enter_context(Network())
            self._add_servers()
            for prefix, bidders in (("house", customers), ("supplier", suppliers)):
                for number, (name, bidder) in enumerate(bidders.items(), 1):
                    self._add_device(f"{prefix}-{number}", name, bidder)
            for participant in self._participants.values():
                stack.callback(participant.close)
                participant.start()
            self._wait_until_connected()
            # The first masks are slow to make, and share a thread with the servers.
            self._network.run_until(lambda: not self._network.has_idle_work, _PATIENCE_SECONDS)
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run_cycle(self) -> Result:
        """Take part in the next cycle that runs. Returns once every bidder has handled its outcome."""
        if self.outlook is not None and not self._has_outlook:
            raise UserError("LiveMarket: this market was made without an outlook; give it one from the start")
        self._sent_outlook = _sendable(self.outlook)
        self._wait_until_connected()
        self._write_terms()
        cycle = self._next_decided_cycle()
        self._wait_for(
            f"no outcome of cycle {cycle} was handled by",
            lambda: [name for name, bidder in self._bidders.items() if bidder.is_waiting],
        )
        with LedgerReader(self.folder / COORDINATOR / LEDGER_FILE) as ledger:
            [outcome] = (row for row in ledger.outcomes() if row.cycle == cycle)
            detail = ledger.outcome(cycle)
        return Result(
            status=Status(outcome.status),
            price=None if outcome.price is None else Decimal(outcome.price),
            quantity=Decimal(outcome.quantity or 0),
            allocations={
                name: bidder.award.quantity if bidder.award else Decimal(0)
                for name, bidder in self._bidders.items()
            },
            **zone_results(self.feeder, detail.zones if detail else {}),
        )

    def close(self) -> None:
        self._open.close()
        self._raise_bidders_error()

    def _next_decided_cycle(self) -> int:
        for _ in range(_MOST_MISSED_CYCLES):
            cycle = int(time.time()) // self._cycle_seconds + 1
            for bidder in self._bidders.values():
                bidder.take_part(cycle)
            if self._is_decided_in_time(cycle):
                return cycle
        raise TimeoutError(f"the coordinator missed {_MOST_MISSED_CYCLES} cycles; raise cycle_seconds")

    def _is_decided_in_time(self, cycle: int) -> bool:
        """A busy process can sleep through a cycle, open it too late, or end it too late to tell anyone."""
        coordinator = self._participants[COORDINATOR].monitor
        self._wait_for(
            f"cycle {cycle} was not decided by",
            lambda: [] if coordinator.outcome and coordinator.outcome.cycle >= cycle else [COORDINATOR],
        )
        assert coordinator.outcome
        decided, price = coordinator.outcome.cycle, coordinator.outcome.decision
        return decided == cycle and price.reason is not Fallback.MISSED and price.sent < price.end

    def _add_servers(self) -> None:
        for name in (ROOT_AGGREGATOR, COORDINATOR):
            folder = Folder(self.folder / name)
            if folder.settings.feeder:
                # Every term comes from the file, since `feeder` may be replaced between cycles.
                zones = [ZoneSettings(name=name, capacity_kw=Decimal(0)) for name in self._zone_ids]
                terms = FeederSettings(
                    base_price=Decimal(0), capacity_kw=Decimal(0), zones=zones, terms_file=Path(_TERMS_FILE)
                )
                folder.settings = folder.settings.model_copy(update={"feeder": terms})
                self._write_terms()
            server = LiveServer(self._network, folder, folder.endpoint(self.broker_url))
            self._participants[name], server.outlooks = server, lambda _start: self._sent_outlook

    def _add_device(self, device: str, name: str, bidder: Bidder) -> None:
        folder = Folder(self.folder / "devices" / device)
        self._bidders[name] = watched = WatchedBidder(bidder, partial(self._ended_without_price, device))
        self._participants[device] = LiveDevice(
            self._network, folder, folder.endpoint(self.broker_url), watched
        )

    def _ended_without_price(self, device: str, cycle: int) -> bool:
        decision = self._participants[device].monitor.price
        start = cycle * self._cycle_seconds * 1000
        return decision is not None and decision.start == start and decision.price is None

    def _write_terms(self) -> None:
        if self.feeder:
            now = zones_of(self.feeder, self._customers), set(zone_ids(self.feeder).values())
            if now != (self._zones, self._zone_ids):
                raise ValueError(
                    "a live market keeps its zones' names and customers; change only their limits"
                )
            terms = feeder_keys(self.feeder) | {"zones": zone_keys(self.feeder)}
            validate(terms, FeederTerms, "feeder")  # The coordinator would only raise an alarm.
            write_file(self.folder / COORDINATOR / _TERMS_FILE, tomli_w.dumps(terms).encode(), durable=False)

    def _wait_until_connected(self) -> None:
        self._network.poll(0)  # Finds out what the broker dropped while the test was busy elsewhere.
        self._wait_for(
            f"{self.broker_url} was not reached by",
            lambda: [name for name, each in self._participants.items() if not each.monitor.is_connected],
        )

    def _wait_for(self, complaint: str, laggards: Callable[[], list[str]]) -> None:
        deadline = time.monotonic() + 2 * self._cycle_seconds + _PATIENCE_SECONDS
        while names := laggards():
            self._raise_bidders_error()
            if time.monotonic() > deadline:
                raise TimeoutError(f"{complaint} {', '.join(names)}")
            self._network.poll(_POLL_SECONDS)
        self._raise_bidders_error()

    def _raise_bidders_error(self) -> None:
        for bidder in self._bidders.values():
            if bidder.errors:
                raise bidder.errors.pop(0)
