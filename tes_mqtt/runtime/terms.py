"""A live coordinator's base price and limits: from its terms file, else its feeds, else its constants."""

import logging
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

from tes_mqtt.errors import UserError
from tes_mqtt.market.capacity_correction import CapacityCorrection
from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import decimal_text
from tes_mqtt.market.outlook import DAY, HALF_HOUR, Outlook, look_ahead
from tes_mqtt.market.zones import FEEDER, Pool, describe, small_zone_warnings
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.protocol.effects import Alarm, AlarmCode, Effect, Message, Save
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.protocol.reserves import Reserves, Settled
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.runtime.feeds import (
    ABSURD_FACTOR,
    Meter,
    PriceTopic,
    WatchedPrices,
    check_range,
    read_price_file,
)
from tes_mqtt.runtime.monitor import Monitor
from tes_mqtt.settings.amounts import Kilowatts, PricePerKwh
from tes_mqtt.settings.feeder import (
    BASE_PRICE_HELP,
    CAPACITY_HELP,
    RESERVE_HELP,
    ZONES_HELP,
    FeederSettings,
    Reserve,
    ZoneSettings,
    check_distinct,
    check_tree,
    short_price,
)
from tes_mqtt.settings.fields import Name, Versioned, key
from tes_mqtt.settings.tomlfile import Settings, read_toml
from tes_mqtt.storage.files import FileWatch
from tes_mqtt.storage.folder import SETTINGS_FILE, Folder
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

# The price per kWh for the cycle that starts at a time. It raises UserError if there is none.
PriceFeed = Callable[[int], Decimal]


class BeyondRange(UserError):
    """A price spike is real more often than not, and the constant would then start every load."""

    def __init__(self, message: str, nearer_end: Decimal) -> None:
        super().__init__(message)
        self.nearer_end = nearer_end


def retail(wholesale: PriceFeed, settings: FeederSettings, grid: PriceGrid) -> PriceFeed:
    scale = ABSURD_FACTOR * max(abs(grid.minimum), abs(grid.maximum))
    ends = settings.price_range or (-scale, scale)

    def base_price(start: int) -> Decimal:
        price = settings.retail(wholesale(start))
        try:
            check_range(price, ends, "price_range")
        except ValueError as error:
            source = settings.prices or f"topic {settings.price_topic}"
            raise BeyondRange(f"{source}: {error}", short_price(ends[price > ends[1]])) from None
        return short_price(price)

    return base_price


def _settled(outcome: Outcome, terms: Terms, rules: Rules) -> Settled:
    grid, bidders = rules.grid_at(Decimal(terms.base_price)), sum(outcome.bids.values())
    return Settled(
        outcome.cycle, terms, grid, outcome.curves, outcome.quantity, bidders, outcome.enrolled, outcome.zones
    )


def _alarm_in(zone: str, code: AlarmCode, detail: str) -> Alarm:
    return Alarm(code, f"in {describe(zone)}, {detail}" if zone else detail)


class MeteredLimits:
    """Corrects the limits of the feeder, or of one zone, by its meter."""

    def __init__(
        self,
        meter: Meter,
        settings: FeederSettings | ZoneSettings,
        rules: Rules,
        alarm: Callable[[Alarm], None],
    ) -> None:
        self.zone = settings.name if isinstance(settings, ZoneSettings) else FEEDER
        self._meter, self.rules, self._alarm = meter, rules, alarm
        most = settings.max_correction_kw
        self._most = None if most is None else rules.to_units(most)
        self._correction = CapacityCorrection(self.rules.cycle_ms / 1000)
        self._last_start: int | None = None

    def changes(self, terms: Terms, start: int, expected: Sequence[int]) -> dict[str, int]:
        """Call it once, as the cycle at `start` opens. `expected` is the last one's entry in `at_meters`."""
        mean_kw, problem = self._meter.take_mean()
        last_start, self._last_start = self._last_start, start
        if last_start != start - self.rules.cycle_ms:  # After a start or a sleep, the mean is no cycle's.
            self._correction = CapacityCorrection(self.rules.cycle_ms / 1000)
            return {}
        if problem:
            effect = "using the limits uncorrected" if mean_kw is None else "it was left out of the mean"
            self._alarm(_alarm_in(self.zone, AlarmCode.STALE_METER, f"{problem}; {effect}"))
        if mean_kw is None:
            self._correction.record(None, None)
            return {}
        measured, own = round(mean_kw * 10**self.rules.decimals), terms.limits_of(self.zone)
        self._correction.record(measured, *expected)
        limits = self._correction.lowered(own.capacity, own.export_capacity, self._allowed)
        return {"measured": measured, **limits}

    def _allowed(self, limit: int, correction: int) -> int:
        """Anyone who can write to the topic can ask for any correction, so it has a bound."""
        most = limit // 2 if self._most is None else self._most
        if most < correction and limit:
            asked, given = (decimal_text(self.rules.to_kw(each)) for each in (correction, most))
            detail = f"the meter calls for {asked} kW off a limit, and max_correction_kw allows {given}"
            self._alarm(_alarm_in(self.zone, AlarmCode.STALE_METER, detail))
        # A bound that takes the whole limit must not hide that the feeder is over it.
        return min(correction, most + 1 if 0 < most == limit else most)


class LiveReserve:
    """Learns each zone's automatic reserve from the outcomes, and says when reserves set a price."""

    def __init__(self, rules: Rules, alarm: Callable[[Alarm], None]) -> None:
        self.customers: Callable[[], Mapping[Pool, int]] = dict  # On the roster that is in force.
        self.rules, self._alarm = rules, alarm
        self._reserves = Reserves()

    def set_in(self, terms: Terms, start: int, zones: Iterable[str]) -> Terms:
        """The terms, with the automatic reserve in each of these zones."""
        customers = Counter[str]()
        for pool, count in self.customers().items():
            customers[pool.zone] += count
        return self._reserves.set_in(terms, start // self.rules.cycle_ms, customers, zones)

    def learn(self, outcome: Outcome, *, is_news: bool = True) -> None:
        if outcome.terms is None:
            return
        settled = _settled(outcome, outcome.terms, self.rules)
        self._reserves.learn(settled)
        for zone in settled.priced_by_reserves() if is_news else ():
            detail = f"reserves, not bids, set the price of {self._detail(outcome, settled, zone)}"
            self._alarm(_alarm_in(zone, AlarmCode.RESERVES_SET_PRICE, detail))

    def _detail(self, outcome: Outcome, settled: Settled, zone: str) -> str:
        def kw(units: int) -> str:
            return f"{decimal_text(self.rules.to_kw(units))} kW"

        if own := settled.zones.get(zone):
            return f"{own.price}: silent customers have {kw(own.held)} of the {kw(own.limit)}"
        who = f"{settled.customers - settled.bidders:,} of {settled.customers:,} customers did not bid"
        each = f"each has {kw(settled.terms.reserve)} of the {kw(settled.terms.capacity)}"
        return f"{outcome.decision.price}: {who}, and {each}"


class GivenZone(Settings):
    name: Name = key("One of the zones in the coordinator's settings.", ...)
    parent: Name | None = key("The zone around this one.")
    capacity_kw: Kilowatts | None = key("The most that the zone may draw, in kW.")
    export_capacity_kw: Kilowatts | None = key("The most that the zone may export, in kW.")
    reserve_kw: Reserve | None = key(RESERVE_HELP)


class GivenTerms(Versioned):
    """A value that is left out stays as it would be without the file."""

    base_price: PricePerKwh | None = key(BASE_PRICE_HELP)
    capacity_kw: Kilowatts | None = key(CAPACITY_HELP)
    export_capacity_kw: Kilowatts | None = key("The most that may flow back up the feeder, in kW.")
    reserve_kw: Reserve | None = key(RESERVE_HELP)
    zones: list[GivenZone] = key(ZONES_HELP, [])

    def over(self, settings: FeederSettings) -> dict[str, object]:
        """The keys that it changes. Raises ValueError if its zones do not fit those of the settings."""
        zones = {zone.name: zone for zone in settings.zones}
        check_distinct(zone.name for zone in self.zones)
        for given in self.zones:
            if given.name not in zones:
                raise ValueError(f"the coordinator's settings have no zone {given.name}")
            zones[given.name] = zones[given.name].model_copy(update=given.model_dump(exclude_none=True))
        own = self.model_dump(exclude_none=True, exclude={"format", "zones"})
        return own | {"zones": check_tree(list(zones.values()))}


class TermsFile:
    def __init__(self, path: Path, settings: FeederSettings) -> None:
        self._watch = FileWatch(path)
        self._settings = settings
        self._read: GivenTerms | None = None

    def changes(self) -> dict[str, object]:
        path = self._watch.path
        if self._watch.has_changed() or self._read is None:
            self._read = None
            self._read = read_toml(path, GivenTerms)
        if self._read == GivenTerms():
            raise UserError(f"{path}: it sets neither a base price, a limit nor a reserve")
        try:
            age = time.time() - path.stat().st_mtime
        except OSError as error:
            raise UserError(f"{path}: {error.strerror}") from None
        if abs(age) > self._settings.stale_after_seconds:
            raise UserError(f"{path}: stale, last written {age:,.0f} s ago")
        try:
            return self._read.over(self._settings)
        except ValueError as error:
            raise UserError(f"{path}: {error}") from None


T = TypeVar("T")

QUARTER_MS = int(HALF_HOUR.total_seconds()) * 500
REMEMBERED_MS = int(DAY.total_seconds()) * 1000 + 2 * QUARTER_MS


class TermsSource:
    def __init__(
        self,
        settings: FeederSettings,
        folder: Path,
        decimals: int,
        alarm: Callable[[Alarm], None],
        prices: PriceFeed | None = None,
        limits: Sequence[MeteredLimits] = (),
        reserve: LiveReserve | None = None,
    ) -> None:
        self.base_prices: dict[int, Decimal] = {}  # The last that was used in each quarter hour of a day.
        self.outcome: Outcome | None = None  # The coordinator's last.
        self.reserve = reserve
        self.wholesale: PriceFeed | None = None  # What `prices` are made from.
        self._settings = settings
        self._decimals = decimals
        self._alarm = alarm
        self._prices = prices
        self._limits = limits
        name = settings.terms_file
        self._file = TermsFile(folder / name, settings) if name else None

    def __call__(self, start: int) -> Terms:
        settings, prices = self._settings, self._prices
        changes: dict[str, object] = self._or_default(self._file.changes, {}) if self._file else {}
        if prices and "base_price" not in changes:
            changes["base_price"] = self._or_default(
                lambda: self._within_range(prices, start), settings.base_price
            )
        settings = settings.model_copy(update=changes)
        terms = settings.in_units(self._decimals)
        if self.reserve:
            automatic = [zone for zone, kw in settings.reserves.items() if kw == "auto"]
            terms = self.reserve.set_in(terms, start, automatic)
        kept = range((start - REMEMBERED_MS) // QUARTER_MS, start // QUARTER_MS)
        self.base_prices = {quarter: price for quarter, price in self.base_prices.items() if quarter in kept}
        self.base_prices[kept.stop] = Decimal(terms.base_price)
        return self._corrected(terms, start) if self._limits else terms

    def amend(self, rules: Rules) -> None:
        """Follows a new grid. An amendment changes none of the other rules that the terms rest on."""
        if self.reserve:
            self.reserve.rules = rules
        if self.wholesale:
            self._prices = retail(self.wholesale, self._settings, rules.grid)

    def outlook(self, start: int) -> Outlook | None:
        """The price file's coming prices. Where it has none, or there is no file, yesterday's repeat."""

        def known(when: datetime) -> Decimal | None:
            time = round(when.timestamp() * 1000)
            used = self.base_prices.get(time // QUARTER_MS)
            with suppress(UserError):
                if self._prices and self._settings.prices and (used is None or time > start):
                    return self._prices(time)
            return used

        return look_ahead(moment(start), known)

    def observe(self, effect: Effect) -> None:
        """The coordinator's effects, from which the correction and the reserve learn what was cleared."""
        for record in effect.records if isinstance(effect, Save) else ():
            if isinstance(record, Outcome):
                self.outcome = record
                if self.reserve:
                    self.reserve.learn(record)

    def _corrected(self, terms: Terms, start: int) -> Terms:
        """Each meter is compared with the load that the market expected, if the last cycle had a price."""
        last, rules, expected = self.outcome, self._limits[0].rules, {}
        if last and last.terms and last.decision.price and last.decision.start == start - rules.cycle_ms:
            expected = _settled(last, last.terms, rules).at_meters()
        return terms.changed(
            {each.zone: each.changes(terms, start, expected.get(each.zone, ())) for each in self._limits}
        )

    def _within_range(self, prices: PriceFeed, start: int) -> Decimal:
        try:
            return prices(start)
        except BeyondRange as error:
            self._alarm(Alarm(AlarmCode.STALE_TERMS, f"{error}; using the nearer end"))
            return error.nearer_end

    def _or_default(self, read: Callable[[], T], default: T) -> T:
        try:
            return read()
        except UserError as error:
            self._alarm(Alarm(AlarmCode.STALE_TERMS, f"{error}; using the defaults in the settings"))
            return default


_MAX_PACKET_BYTES = 16_384
_FIRST_PRICE_SECONDS = 2


def live_terms(network: Network, folder: Folder, monitor: Monitor) -> TermsSource | None:
    """Whatever this starts ends with the network."""
    settings, rules = folder.settings.feeder, monitor.manifest.rules
    if settings is None:
        return None
    _check_allows_zones(folder)
    endpoint = _topics_broker(folder)
    feed: WatchedPrices | PriceTopic | None = None
    if settings.prices:
        feed = WatchedPrices(folder.path / settings.prices, settings, monitor.note)
        network.members.add(feed)
    elif settings.price_topic:
        feed = PriceTopic(settings)
    parts: list[FeederSettings | ZoneSettings] = [settings, *settings.zones]
    meters = {Meter(part): part for part in parts if part.meter_topic}
    listeners = [each for each in (feed, *meters) if isinstance(each, PriceTopic | Meter)]
    if endpoint and listeners:
        _listen(network, endpoint, listeners, monitor)
    # Only at the start, so that the first cycle need not run on the constant.
    give_up = time.monotonic() + _FIRST_PRICE_SECONDS
    while feed and not feed.is_ready and time.monotonic() < give_up:
        network.poll(0.02)
    prices = retail(feed, settings, rules.grid) if feed else None
    limits = [MeteredLimits(meter, part, rules, monitor.observe) for meter, part in meters.items()]
    reserve = LiveReserve(rules, monitor.observe)
    source = TermsSource(settings, folder.path, rules.decimals, monitor.observe, prices, limits, reserve)
    source.wholesale = feed
    return source


def check_terms(folder: Folder) -> Iterator[str]:
    """What is wrong just now with the files that the [feeder] table names. Topics are not listened to."""
    settings, rules = folder.settings.feeder, folder.manifest().rules
    if settings is None:
        return
    _check_allows_zones(folder)
    _topics_broker(folder)
    alarms: list[Alarm] = []
    prices = None
    if name := settings.prices:
        path = folder.path / name
        prices = retail(lambda start: read_price_file(path, settings).at(moment(start)), settings, rules.grid)
    TermsSource(settings, folder.path, rules.decimals, alarms.append, prices)(int(time.time() * 1000))
    yield from (f"{alarm.detail}; check whatever writes that file" for alarm in alarms)


def zone_warnings(roster: Roster, feeder: FeederSettings | None) -> list[str]:
    """Names the zones that are too small and, given the coordinator's settings, those that have no limit.

    Neither stops a coordinator, since one zone's trouble must not leave the others without a price.
    """
    if roster.is_share or not roster.zones:
        return []
    unknown = roster.zones.difference(zone.name for zone in feeder.zones) if feeder else ()
    zones = (roster.members.zones.get(name, FEEDER) for name in roster.members)
    return [
        f"the roster has customers in {describe(zone)}, which the coordinator's settings lack, so no limit "
        "protects it; add a [[feeder.zones]] table and restart the coordinator, or use `enroll --move`"
        for zone in sorted(unknown)
    ] + small_zone_warnings(zones, roster.min_bidders[Side.DEMAND])


def _check_allows_zones(folder: Folder) -> None:
    try:
        if folder.settings.feeder and folder.settings.feeder.zones:
            folder.manifest().check_allows_zones()
    except ValueError as error:
        raise UserError(f"{folder.path / SETTINGS_FILE}: {error}") from None


def _topics_broker(folder: Folder) -> Endpoint | None:
    feeder = folder.settings.feeder
    if feeder is None or feeder.broker is None:
        return None
    ours, theirs = folder.settings.broker, feeder.broker
    # A hardened broker allows one connection for each certificate, and ends the older one.
    if ours.certificate_file and (theirs.url, theirs.certificate_file) == (ours.url, ours.certificate_file):
        raise UserError(
            f"{folder.path / SETTINGS_FILE}: [feeder.broker] has the coordinator's own broker and "
            "certificate, and a second connection would end the first; keep the topics on another broker"
        )
    return theirs.endpoint(folder.path)


def _listen(
    network: Network, endpoint: Endpoint, listeners: Sequence[PriceTopic | Meter], monitor: Monitor
) -> None:
    """On a connection of its own, so that nothing on these topics can end the market's."""
    last_problem = None
    by_topic = defaultdict(list)
    for listener in listeners:
        for topic in filter(None, listener.topics):
            by_topic[topic].append(listener)

    def hear(messages: list[Message]) -> None:
        for message in messages:
            for listener in by_topic.get(message.topic, ()):
                listener.hear(message)

    def tell(problem: str | None = None) -> None:
        nonlocal last_problem
        if problem is None:
            monitor.note(f"connected to the feeder's broker, {endpoint.url}")
        elif problem != last_problem:
            text = f"no connection to the feeder's broker, {endpoint.url}: {problem}; retrying"
            monitor.note(text, logging.WARNING)
        last_problem = problem

    Connection(
        network,
        endpoint,
        f"tes-feeder-{secrets.token_hex(6)}",
        sorted(by_topic),
        hear,
        on_connected=tell,
        on_lost=tell,
        max_retry_seconds=min(30, monitor.manifest.rules.cycle_ms / 3000),
        max_packet_bytes=_MAX_PACKET_BYTES,
    )
