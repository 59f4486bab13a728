"""One simulation: a plant's homes and the guests beside them bid, cycle after cycle."""

import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Container, Generator, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import compress, repeat
from pathlib import Path
from typing import Self

import numpy as np

from tes_mqtt.appliances.arrays import Floats
from tes_mqtt.appliances.ev import Strain
from tes_mqtt.appliances.planner import Forecast
from tes_mqtt.errors import UserError, setting
from tes_mqtt.logs import log
from tes_mqtt.market.clearing import Status, advance
from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PremiumGrid, PriceGrid
from tes_mqtt.market.numbers import from_units, to_decimal, to_units
from tes_mqtt.market.outlook import LearntPremium, Outlook
from tes_mqtt.market.ride_through import Riders
from tes_mqtt.market.zones import FEEDER, small_zone_warnings
from tes_mqtt.protocol.documents.new_market import NewMarket, make_market
from tes_mqtt.protocol.documents.rules import Rule, Rules
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.settings.market import MarketShape, choose_min_bidders
from tes_mqtt.simulation.attacks import Attacker, strike_cycles
from tes_mqtt.simulation.guests import ExtraBidder, by_name, guests_from_tables, usual_prices
from tes_mqtt.simulation.insiders import Insider
from tes_mqtt.simulation.links import FailingLinks
from tes_mqtt.simulation.markets import Bids, Cleared, clear_encrypted, clear_in_plain
from tes_mqtt.simulation.plant.interfaces import Delivery, Households, Layout, Plant
from tes_mqtt.simulation.plant.limits import Limits, listed_layout
from tes_mqtt.simulation.plant.neighbourhood import Neighbourhood
from tes_mqtt.simulation.population import Conduct
from tes_mqtt.simulation.rows import CycleRow, Meters, ZoneRow, home_rows, physical_columns
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import Schedule, make_schedule
from tes_mqtt.simulation.summary import ChartSeries, RunSummary
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.virtual.local_bidders import LocalBidders
from tes_mqtt.virtual.market import EncryptedMarket, Observer, ignore


def open_plant(scenario: Scenario, rule: Rule) -> tuple[Schedule, Plant]:
    if scenario.gridlabd:
        from tes_mqtt.simulation.gridlabd.plant import open_model  # It needs an extra.

        return open_model(scenario)
    schedule = make_schedule(scenario)
    if not scenario.network:
        return schedule, Plant(_neighbourhood(scenario, scenario.houses, schedule, rule))
    if not find_spec("pandapower"):
        raise UserError(f"{setting('network')} needs pandapower: pip install 'tes-mqtt[network]'")
    from tes_mqtt.simulation.plant.power_flow import Loaded, PowerFlow

    flow = PowerFlow(scenario)
    homes = _neighbourhood(scenario, flow.homes, schedule, rule)
    return schedule, Plant(homes, Loaded(flow, 0), Loaded(flow, 1), flow)


def _neighbourhood(scenario: Scenario, houses: int, schedule: Schedule, rule: Rule) -> Neighbourhood:
    return Neighbourhood(
        houses,
        scenario.population,
        scenario.seed,
        schedule.weather,
        scenario.grid.decimals,
        schedule.starts[0],
        scenario.cycle_seconds,
        ownership=scenario.ownership,
        exports=rule is Rule.FEEDER,
        design=schedule.design,
        loads=schedule.loads,
    )


_MAX_SUPPLIER_KW = 10_000_000
_RESERVES = "in some cycles the reserves for silent customers, not the bids, set the price"


class Simulation:
    """Use it in a `with` block, and `run` it once."""

    bids: Bids  # Of the cycle that ran last.
    cleared: Cleared
    zone_rows: list[ZoneRow]

    def __init__(
        self,
        scenario: Scenario,
        folder: Path = Path(),
        *,
        guests: Iterable[ExtraBidder] = (),
        named_guests: Mapping[str, ExtraBidder] | None = None,
        strict: bool = False,
        track: Callable[[Iterable[str], int], Iterable[str]] = lambda names, _count: names,
    ) -> None:
        """The guests join those of the scenario. If `strict`, an error in one of them ends the run.

        `folder` is where a custom bidder is looked for first. `track` wraps the making of the devices' keys.
        """
        self.scenario, self._strict, self._track = scenario, strict, track
        grid = scenario.grid.grid()
        guests, named_guests = list(guests), named_guests or {}
        sellers = scenario.suppliers or any(
            each.side is Side.SUPPLY for each in (*guests, *named_guests.values())
        )
        rule = scenario.clearing_rule(has_suppliers=bool(sellers))
        self.schedule, self._plant = open_plant(scenario, rule)
        self._homes = self._plant.homes
        with ExitStack() as stack:
            stack.callback(self._homes.close)
            listed = guests_from_tables(scenario.customers, scenario.suppliers, folder, self.schedule.weather)
            self._guests = by_name([*listed, *guests], named_guests, self._homes.names)
            self._sides = {name: guest.side for name, guest in self._guests.items()}
            self._customers = [name for name, side in self._sides.items() if side is Side.DEMAND]
            self._conduct = Conduct.draw(scenario.population, len(self._homes.names), scenario.seed)
            self._members = list(compress(self._homes.names, self._conduct.bids))
            houses, members, customers = len(self._homes.names), len(self._members), len(self._customers)
            suppliers = len(self._guests) - customers
            self._min_bidders = choose_min_bidders(scenario.min_bidders, members + customers, suppliers)
            self.rules = self._make_rules(rule, grid, members + customers, suppliers)
            self._is_member = np.append(self._conduct.bids, np.full(customers, True))  # For each meter.
            self._layout = self._lay_out()
            everyone = list(zip([*self._homes.names, *self._customers], self._layout.members, strict=True))
            linked = dict(compress(everyone, self._is_member))
            self._links = FailingLinks(
                scenario.links, self.schedule.outages, linked, self._layout, scenario.seed
            )
            stack.pop_all()
        self._zones = {name: zone for name, zone in everyone if zone}
        # The users' names may be any text, and a device's id may not.
        self._devices = {
            f"{kind}-{number}": side
            for kind, count, side in (
                ("house", members, Side.DEMAND),
                ("customer", customers, Side.DEMAND),
                ("supplier", suppliers, Side.SUPPLY),
            )
            for number in range(1, count + 1)
        }
        self._meters, self._twin_meters = (
            Meters(houses, customers, scenario.cycle_seconds / 3600) for _ in range(2)
        )
        self._limits, wiring = (
            Limits(scenario, self._plant, self._layout, self._is_member),
            self._plant.wiring,
        )
        self._strains = dict.fromkeys((FEEDER, *self._layout.zones), Strain())
        self._premiums = dict.fromkeys(self._strains, LearntPremium())
        self.digest = RunSummary(
            scenario=scenario,
            rules=self.rules,
            notes=[*self.schedule.notes, *self._homes.notes, *(wiring.notes if wiring else ())],
            warnings=[
                *([] if scenario.outlook else self.schedule.off_grid(grid)),
                *self.schedule.idle_outages(),
                *scenario.warnings(),
                *self._homes.warnings,
                *(wiring.warnings if wiring else ()),
                *small_zone_warnings(
                    compress(self._layout.members, self._is_member), self._min_bidders[Side.DEMAND]
                ),
            ],
            start=self.schedule.starts[0].astimezone(self.schedule.tz),
            houses=houses,
            customers=customers,
            suppliers=suppliers,
            steps=ChartSeries(scenario.cycle_seconds),
            outages=self.schedule.outages,
            opted_out=houses - members,
            wiring=wiring,
        )
        for note in self.digest.notes:
            log.info(note)
        for warning in self.digest.warnings:
            log.warning(warning)

    @property
    def households(self) -> Households:
        return self._homes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._homes.close()

    @cached_property
    def new_market(self) -> NewMarket:
        scenario, name = self.scenario, f"sim-{secrets.token_hex(6)}"
        ids = dict(zip([*self._members, *self._guests], self._devices, strict=True))
        return make_market(
            name,
            self.rules,
            self._devices,
            scenario.signature,
            scenario.key_bits,
            track=lambda names: self._track(names, len(self._devices)),
            min_bidders=self._min_bidders,
            zones={ids[name]: zone for name, zone in self._zones.items() if name in ids},
        )

    def run(
        self, endpoint: Endpoint | None = None, observe: Observer = ignore, first_encrypted: int = 0
    ) -> Generator[CycleRow, None, None]:
        """Yields after each cycle, and fills `digest` as it goes. Without an `endpoint` it runs in memory.

        `encrypt_every` counts from the cycle `first_encrypted`, where the run's first is 0.
        """
        scenario, schedule, began = self.scenario, self.schedule, time.monotonic()
        count = len(schedule.starts)
        every = scenario.cycles_per_encryption
        encrypted = range(first_encrypted % every, count, every) if every else range(0)
        strikes = strike_cycles(scenario.attack, scenario.attack_every, count)
        riders = self._riders()
        with ExitStack() as stack:
            stack.callback(self._write_bills)
            bidders = {name: guest.bidder for name, guest in self._guests.items()}
            guests = stack.enter_context(LocalBidders(bidders, self._sides, self.rules, strict=self._strict))
            if encrypted:
                encrypted_market, attacker = self._open_market(endpoint, observe, len(encrypted))
                stack.enter_context(encrypted_market)
            outlooks = schedule.outlooks() if scenario.outlook else repeat(None)
            for number, (start, known) in enumerate(zip(schedule.starts, outlooks, strict=False)):
                base_price = schedule.base_price(start)
                terms = (
                    self._limits.terms(schedule.first_cycle + number, base_price)
                    if self.rules.rule is Rule.FEEDER
                    else None
                )
                outdoor = schedule.weather.at(start) if bidders else None
                grid = self.rules.grid_at(Decimal(terms.base_price)) if terms else self.rules.grid
                learnt = {zone: each.added_to(known) for zone, each in self._premiums.items() if known}
                outlook, lost = learnt.get(FEEDER), self._links.lost(number)
                outlook_of = partial(self._guests_outlook, learnt, {*lost.prices, *lost.bids})
                self._brief_homes(start, learnt.values(), float(grid.span))
                homes = self._homes.bids(start, np.array(grid.prices, dtype=float))
                self.bids = Bids(
                    cycle=schedule.first_cycle + number,
                    rules=self.rules,
                    grid=grid,
                    names=self._members,
                    homes=homes[self._conduct.bids],
                    guests=guests.curves(schedule.first_cycle + number, outdoor, grid, outlook_of),
                    sides=self._sides,
                    terms=terms,
                    lost=lost,
                    zones=self._zones,
                )
                if self._plant.wiring and not number:
                    at_base = (
                        homes[:, grid.clip(grid.index_at_or_above(base_price))] / 10**self.rules.decimals
                    )
                    self._limits.warm_up(np.append(at_base, self._at_base_kw(base_price)))
                self.bids = replace(self.bids, terms=terms and self._limits.corrected(terms))
                if number in encrypted:
                    self.cleared = clear_encrypted(
                        self.bids, self._min_bidders, encrypted_market, attacker, armed=number in strikes
                    )
                else:
                    self.cleared = clear_in_plain(self.bids, self._min_bidders)
                held = self._held_prices(riders, start)
                guests.announce(self.cleared.awards, held)
                row = self._deliver(start, base_price, terms, held, outlook, is_encrypted=number in encrypted)
                self._learn(start)
                self.digest.add(row, self.cleared.sums, self.zone_rows)
                self.digest.harm.detected_as.update(self.cleared.score.detected)
                self.digest.seconds = time.monotonic() - began
                yield row

    def _brief_homes(self, start: datetime, outlooks: Iterable[Outlook], span: float) -> None:
        """Each gets its zone's forecast and strain. There is an outlook for every zone, or for none."""
        places, seconds = self._limits.places[: len(self._homes.names)], self.scenario.cycle_seconds
        forecasts = [each for outlook in outlooks if (each := Forecast.of(outlook, start, seconds, span))]
        is_strained = np.array([strain.is_high for strain in self._strains.values()])
        forecast = Forecast.joined(forecasts).of_homes(places) if forecasts else None
        self._homes.expect(forecast, is_strained=is_strained[places])

    def _guests_outlook(
        self, by_zone: Mapping[str, Outlook], cut_off: Container[str], name: str
    ) -> Outlook | None:
        """A guest whose bid or price will be lost must not plan."""
        return None if name in cut_off else by_zone.get(self._zones.get(name, FEEDER))

    def _deliver(
        self,
        start: datetime,
        base_price: Decimal,
        terms: Terms | None,
        held: Mapping[str, Decimal],
        outlook: Outlook | None,
        *,
        is_encrypted: bool,
    ) -> CycleRow:
        """Everyone acts on the price that they heard or hold. A held price is never billed."""
        bids, cleared, to_kw = self.bids, self.cleared, self.rules.to_kw
        by_zone = np.array([float(cleared.prices.get(zone, base_price)) for zone in self._strains])
        paid = np.where(self._is_member, by_zone[self._limits.places], float(base_price))
        billed = zip(self._homes.names, paid.tolist(), strict=False)
        heard = {name: price for name, price in billed if name in cleared.priced}
        heard |= {name: float(each) for name, each in held.items()}
        prices = np.array([heard.get(name, np.nan) for name in self._homes.names])
        if outlook:
            awarded = cleared.priced - cleared.uncounted - held.keys()
            self._homes.drop_plans(~(self._conduct.follows & [name in awarded for name in self._homes.names]))
        cycle = self._homes.advance(start, np.where(self._conduct.follows, prices, np.nan))
        market = Delivery.through(self._plant.network, cycle.market, self._customers_kw(base_price, held))
        twins = Delivery.through(self._plant.twins_network, cycle.twins, self._at_base_kw(base_price))
        local, honest = start.astimezone(self.schedule.tz), cleared.undisturbed
        if terms and self._limits.learn(bids, cleared, market):
            self._warn_once(_RESERVES)
        for side, delivery in (("with", market), ("without", twins)):
            if delivery.metered.zones == {}:
                self._warn_once(
                    f"the power flow {side} the market did not converge",
                    f", first at {local:%Y-%m-%d %H:%M}; such cycles have no losses, voltage or loading",
                )
        self.zone_rows = (
            self._limits.rows(local, terms, bids, cleared, market, twins) if terms and terms.zones else []
        )
        zone_prices = [zone.price for zone in self.zone_rows if zone.price is not None]
        is_infeasible = any(zone.status is Status.INFEASIBLE for zone in self.zone_rows)
        row = CycleRow(
            start=local,
            status=Status.INFEASIBLE if is_infeasible else cleared.status,
            base_price=base_price,
            price=cleared.price,
            capacity_kw=to_kw(terms.capacity if terms else bids.sums[Side.SUPPLY].units[-1]),
            bids=cleared.encrypted_bids,
            plaintext_error=to_kw(cleared.plaintext_error),
            cycle=bids.cycle,
            reason=cleared.reason,
            quantity_kw=to_kw(cleared.quantity),
            rounds=cleared.rounds,
            plain_price=honest.prices.get(FEEDER),
            plain_demand_kw=None if honest.demand is None else to_kw(honest.demand),
            priced_devices=len(cleared.priced),
            injected=cleared.score.injected,
            detected=cleared.score.detected.total(),
            false_alarms=cleared.score.false_alarms,
            encrypted=is_encrypted,
            export_capacity_kw=to_kw(terms.export_capacity)
            if terms and terms.export_capacity is not None
            else None,
            correction_kw=to_kw(terms.capacity - bids.terms.capacity)
            if terms and bids.terms and (self._plant.network.corrects_limits or self.digest.opted_out)
            else None,
            outdoor_c=cycle.outdoor_c,
            lost_bids=len(bids.lost.bids),
            riding_homes=len(held),
            expected_price=base_price + outlook.premium_at(start) if outlook else None,
            max_zone_price=max(zone_prices, default=None),
            min_zone_price=min(zone_prices, default=None),
            **physical_columns(market, twins),
        )
        self._meters.add(market, paid)
        self._twin_meters.add(twins, float(base_price))
        if terms:
            self.digest.rent += (
                float((paid - float(base_price)) @ market.loads_kw) * self.scenario.cycle_seconds / 3600
            )
        return row

    def _learn(self, start: datetime) -> None:
        cleared, grid = self.cleared, self.bids.grid
        if cleared.price is None or not cleared.priced:
            return
        self._strains = {zone: each.after(cleared.status_of(zone)) for zone, each in self._strains.items()}
        if isinstance(grid, PremiumGrid):
            self._premiums = {
                zone: each.after(start, cleared.prices[zone], grid) for zone, each in self._premiums.items()
            }

    def _customers_kw(self, base_price: Decimal, held: Mapping[str, Decimal]) -> Floats:
        """One with no award draws what it bid for the price that it holds or heard, or else the base."""

        def drawn_kw(name: str) -> float:
            award = self.cleared.awards.get(name)
            if award and award.counted:
                return float(award.quantity)
            return self._bid_kw(name, self._index_of(held.get(name, award.price if award else base_price)))

        return np.array([*map(drawn_kw, self._customers)], dtype=float)

    def _at_base_kw(self, base_price: Decimal) -> Floats:
        index = self._index_of(base_price)
        return np.array([self._bid_kw(name, index) for name in self._customers], dtype=float)

    def _index_of(self, price: Decimal) -> int:
        return self.bids.grid.clip(self.bids.grid.index_at_or_above(price))

    def _bid_kw(self, name: str, index: int) -> float:
        unit: int = 10**self.rules.decimals
        return self.bids.guests[name].units[index] / unit if name in self.bids.guests else 0

    def _riders(self) -> dict[str, Riders]:
        """Of each zone."""
        population, by_zone = self.scenario.population, defaultdict[str, dict[str, Decimal]](dict)
        homes = compress(self._homes.names, self._conduct.follows)
        usual = dict.fromkeys(homes, to_decimal(population.typical_price)) | usual_prices(self._guests)
        for name, price in usual.items() if population.ride_through else ():
            by_zone[self._zones.get(name, FEEDER)][name] = price
        return {zone: Riders(prices, self.scenario.seed) for zone, prices in by_zone.items()}

    def _held_prices(self, riders: Mapping[str, Riders], start: datetime) -> dict[str, Decimal]:
        cleared, held, priced = self.cleared, dict[str, Decimal](), defaultdict(set)
        for name in cleared.priced:
            priced[self._zones.get(name, FEEDER)].add(name)
        for zone, own in riders.items():
            held |= own.follow(
                cleared.status_of(zone),
                cleared.prices.get(zone),
                start,
                start + timedelta(seconds=self.scenario.cycle_seconds),
                priced=priced[zone],
                uncounted=cleared.uncounted,
                cut_off=self.bids.lost.prices,
            )
        return held

    def _lay_out(self) -> Layout:
        scenario, customers = self.scenario, {name: self._guests[name] for name in self._customers}
        if wiring := self._plant.wiring:
            buses = {name: guest.bus for name, guest in customers.items()}
            return wiring.connect(buses, self._is_member, self._min_bidders[Side.DEMAND])
        groups = {name: guest.group for name, guest in customers.items()}
        return listed_layout(scenario.zones if scenario.has_zones else [], self._homes.names, groups)

    def _warn_once(self, fault: str, detail: str = "") -> None:
        if not any(warning.startswith(fault) for warning in self.digest.warnings):
            self.digest.warnings.append(fault + detail)
            log.warning(fault + detail)

    def _write_bills(self) -> None:
        names = [*self._homes.names, *self._customers]
        groups = self._conduct.groups + [self._guests[name].group for name in self._customers]
        rebates = self._is_member * (self.digest.rent / self._is_member.sum())
        self.digest.homes = home_rows(names, groups, self._meters, self._twin_meters, rebates)

    def _open_market(
        self, endpoint: Endpoint | None, observe: Observer, cycles: int
    ) -> tuple[EncryptedMarket, Attacker | Insider | None]:
        scenario, market = self.scenario, self.new_market
        attacker: Attacker | Insider | None = None
        if scenario.attack:
            attacker = Attacker(scenario.attack, scenario.attack_link, market, scenario.seed)
        elif scenario.insider:
            attacker = Insider(scenario.insider, market, scenario.seed)
        encrypted_market = EncryptedMarket(
            market,
            [*self._members, *self._guests],
            endpoint=endpoint,
            expected_cycles=cycles,
            tap=attacker,
            observe=observe,
            clearing_rule=attacker.clear if isinstance(attacker, Insider) else advance,
        )
        return encrypted_market, attacker

    def _make_rules(self, rule: Rule, grid: PriceGrid, buyers: int, suppliers: int) -> Rules:
        scenario, decimals = self.scenario, self.scenario.grid.decimals
        demand, export = self._homes.bounds(self.schedule.starts)
        if self._customers:
            demand = max(demand, to_units(scenario.max_demand_kw, decimals))
            export = max(export, to_units(scenario.max_export_kw, decimals))
        shape = MarketShape.using(
            scenario,
            decimals=decimals,
            max_devices=buyers + suppliers,
            max_demand_kw=from_units(demand, decimals),
            max_export_kw=from_units(export, decimals),
            max_supply_kw=_MAX_SUPPLIER_KW if suppliers else 0,
            min_bidders=min(self._min_bidders.values()),
            cycle_seconds=scenario.cycle_seconds,
            outlook=scenario.outlook,
        )
        return shape.rules(rule, grid)
