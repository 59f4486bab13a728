"""The public Python API. Import its names from `tes_mqtt`."""

import operator
import time
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, Self

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.series import epoch_seconds
from tes_mqtt.market.bidding import Bidder
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import Number, from_units, to_decimal, to_units
from tes_mqtt.market.outlook import Outlook
from tes_mqtt.market.ride_through import Riders
from tes_mqtt.market.zones import FEEDER, describe, outermost_first, small_zone_warnings
from tes_mqtt.protocol.documents.new_market import make_market
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.protocol.records import ZoneOutcome
from tes_mqtt.protocol.reserves import Reserves
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.protocol.wire.encoding import MAX_NATURAL
from tes_mqtt.settings.feeder import FeederTerms
from tes_mqtt.settings.market import CYCLE_SECONDS, DECIMALS, DEFAULT_GRID, MarketShape
from tes_mqtt.settings.tomlfile import validate
from tes_mqtt.virtual.local_bidders import LocalBidders
from tes_mqtt.virtual.market import CycleResult, EncryptedMarket
from tes_mqtt.virtual.plain import PlainMarket

MAX_QUANTITY = 1000


@dataclass(frozen=True)
class Zone:
    """The part of a feeder behind one transformer or cable. It has its own limits and its own price."""

    capacity: Number
    customers: Collection[str]  # Its own, without those of the zones inside it.
    parent: str | None = None  # The zone around it. None is the feeder.
    export_capacity: Number | None = None

    def __post_init__(self) -> None:
        if isinstance(self.customers, Iterator):  # It would be empty from its second reading on.
            object.__setattr__(self, "customers", tuple(self.customers))


@dataclass(frozen=True)
class Feeder:
    """Selects the feeder rule: the feeder sells at `base_price` for as long as demand fits `capacity`."""

    base_price: Number
    capacity: Number
    export_capacity: Number | None = None  # The most that may flow back. None is no limit.
    reserve_kw: Number | Literal["auto"] = 0  # Taken off the capacity for each customer that does not bid.
    zones: Mapping[str, Zone] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.zones, Mapping) or not all(
            isinstance(name, str) and isinstance(zone, Zone) and isinstance(zone.parent, str | None)
            for name, zone in self.zones.items()
        ):
            raise ValueError(
                'zones must map each name to a Zone, as in {"lane": Zone(9, ["a"], parent="street")}'
            )
        outermost_first({name: zone.parent for name, zone in self.zones.items()})


@dataclass(frozen=True, kw_only=True)
class Result:
    status: Status
    price: Decimal | None
    quantity: Decimal
    allocations: dict[str, Decimal]
    zone_prices: dict[str, Decimal | None] = field(default_factory=dict)  # `price` is the feeder's.
    zone_statuses: dict[str, Status] = field(default_factory=dict)


def clear(
    grid: PriceGrid,
    *,
    demand: Mapping[str, Iterable[Number]],
    supply: Mapping[str, Iterable[Number]] | None = None,
    feeder: Feeder | None = None,
    decimals: int = DECIMALS,
    max_export: Number = 0,
) -> Result:
    """Clear curves in the clear: one quantity for each of `grid.prices`, for each name."""
    supply, decimals = supply or {}, operator.index(decimals)  # It may be numpy's.
    if to_decimal(max_export) and not feeder:
        raise ValueError("only a feeder's customers export; in an auction, sell as a supplier")
    sides, curves = sides_of(demand, supply, feeder), {}
    for name, side in sides.items():
        try:
            quantities = (demand if side is Side.DEMAND else supply)[name]
            curve = curves[name] = Curve.from_quantities(side, quantities, decimals, grid.points)
            curve.check_within(-to_units(max_export, decimals), max(curve.units), decimals)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    market = PlainMarket(sides, grid, decimals, dict.fromkeys(Side, 1), zones=zones_of(feeder, sides))
    terms = _terms(feeder, decimals)
    return _result(market.clear(0, curves, terms), sides, feeder, decimals)


class Market:
    """A whole encrypted market in memory, on a virtual clock. Use it in a `with` block.

    Unlike in a live market, an exception in a bidder reaches the caller.
    """

    def __init__(
        self,
        *,
        customers: Mapping[str, Bidder],
        suppliers: Mapping[str, Bidder] | None = None,
        feeder: Feeder | None = None,
        grid: PriceGrid = DEFAULT_GRID,
        max_quantity: Number = MAX_QUANTITY,
        decimals: int = DECIMALS,
        min_bidders: int = 1,
        cycle_seconds: int = CYCLE_SECONDS,
        start: datetime | None = None,
        signature: Literal["ed25519", "paillier"] = "ed25519",
        scheme: Literal["block", "pointwise"] = "block",
        method: Literal["sealed", "iterative", "auction"] = "sealed",  # "auction" means "sealed".
        key_bits: int = 2048,
        max_export: Number = 0,
        proofs: bool = False,
        outlook: Outlook | None = None,
    ) -> None:
        check_outlook(outlook, "Market")
        bidders, sides = {**customers, **(suppliers or {})}, sides_of(customers, suppliers or {}, feeder)
        choices = shape_keys(len(sides), max_quantity, max_export) | {
            "decimals": decimals,
            "min_bidders": min_bidders,
            "cycle_seconds": cycle_seconds,
            "signature": signature,
            "scheme": scheme,
            "method": method,
            "key_bits": key_bits,
            "proofs": proofs,
            "outlook": outlook is not None,
        }
        shape = validate(choices, MarketShape, "Market")
        self._rules = shape.rules(Rule.FEEDER if feeder else Rule.AUCTION, grid)
        self.feeder, self.outlook = feeder, outlook  # Each may be replaced between cycles.
        self._names, self._reserves = list(sides), Reserves()
        enrolled = {f"device-{number}": side for number, side in enumerate(sides.values())}
        usual = {name: each.ride_through_to for name, each in bidders.items()}
        self._riders = Riders({name: to_decimal(price) for name, price in usual.items() if price is not None})
        homes = zones_of(feeder, customers, min_bidders)
        zones = {device: homes.get(name, FEEDER) for device, name in zip(enrolled, sides, strict=True)}
        new_market = make_market(
            "memory", self._rules, enrolled, shape.signature, shape.key_bits, zones=zones
        )
        self._cycle = int(epoch_seconds(start) if start else time.time()) * 1000 // self._rules.cycle_ms
        with ExitStack() as stack:
            self._market = stack.enter_context(EncryptedMarket(new_market, self._names))
            self._bidders = stack.enter_context(LocalBidders(bidders, sides, self._rules, strict=True))
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run_cycle(self) -> Result:
        start, end = (moment(cycle * self._rules.cycle_ms) for cycle in (self._cycle, self._cycle + 1))
        decimals, feeder = self._rules.decimals, self.feeder
        grid = self._rules.grid_at(to_decimal(feeder.base_price)) if feeder else self._rules.grid
        check_outlook(self.outlook, "Market")
        outlook = self.outlook if self.outlook and self.outlook.start <= start < self.outlook.end else None
        curves = self._bidders.curves(self._cycle, grid=grid, outlook_of=lambda _: outlook)
        zones = zones_of(self.feeder, self._names)
        customers = Counter(zones.get(name, FEEDER) for name in self._names)
        terms = _terms(feeder, decimals)
        if terms and feeder and feeder.reserve_kw == "auto":
            terms = self._reserves.set_in(terms, self._cycle, customers)
        self._market.move(zones)
        result = self._market.clear(self._cycle, curves, terms)
        if terms:
            self._reserves.learn(result.settled(self._cycle, terms, grid, customers.total()))
        prices = {name: award.price for name, award in result.awards.items()}
        uncounted = {name for name, award in result.awards.items() if not award.counted}
        held = self._riders.follow(
            result.status,
            result.price,
            start,
            end,
            priced=prices.keys(),
            uncounted=uncounted,
            own_prices=prices,
        )
        self._cycle += 1
        self._bidders.announce(result.awards, held)
        return _result(result, self._names, self.feeder, decimals)

    def close(self) -> None:
        self._open.close()


def check_outlook(outlook: object, source: str) -> None:
    if not isinstance(outlook, Outlook | None):
        raise UserError(f"{source}: outlook must be an Outlook with the coming prices, not {outlook!r}")
    if outlook and not (isinstance(outlook.start, datetime) and outlook.start.tzinfo):
        raise UserError(f"{source}: the outlook's start must be a datetime with a time zone")
    if outlook and not isinstance(outlook.step, timedelta):
        raise UserError(f"{source}: the outlook's step must be a timedelta")


def sides_of(customers: Iterable[str], suppliers: Iterable[str], feeder: Feeder | None) -> dict[str, Side]:
    buying, selling = dict.fromkeys(customers, Side.DEMAND), dict.fromkeys(suppliers, Side.SUPPLY)
    if both := buying.keys() & selling.keys():
        raise ValueError(f"{min(both)} is on both sides; give each bidder a name of its own")
    if feeder and selling:
        raise ValueError("a feeder is its market's only supplier")
    return buying | selling


def zone_ids(feeder: Feeder | None) -> dict[str, str]:
    """Gives each zone an id, since its name may be any text."""
    return {name: f"zone-{number}" for number, name in enumerate(sorted(feeder.zones if feeder else ()))}


def zones_of(feeder: Feeder | None, customers: Collection[str], min_bidders: int = 1) -> dict[str, str]:
    """Finds the id of the zone of each customer that has one, and warns of zones that are too small."""
    homes: dict[str, str] = {}
    for name, zone in feeder.zones.items() if feeder else ():
        if isinstance(zone.customers, str):
            raise ValueError(f"the customers of the zone {name} must be a list of names, and not one text")
        for customer in zone.customers:
            if customer not in customers:
                raise ValueError(f"the zone {name} lists {customer}, which is not one of the customers")
            if homes.setdefault(customer, name) != name:
                raise ValueError(
                    f"{customer} is in the zones {homes[customer]} and {name}; list it only in the innermost"
                )
    for warning in small_zone_warnings((homes.get(name, FEEDER) for name in customers), min_bidders):
        warnings.warn(warning, stacklevel=3)
    ids = zone_ids(feeder)
    return {customer: ids[name] for customer, name in homes.items()}


def shape_keys(devices: int, max_quantity: Number, max_export: Number) -> dict[str, object]:
    """A market's sizes, under the names that `MarketShape` has for them."""
    for name, kw in (("max_quantity", max_quantity), ("max_export", max_export)):
        if to_decimal(kw) < 0:
            raise UserError(f"{name} must not be negative")
    bounds = {"max_demand_kw": max_quantity, "max_supply_kw": max_quantity, "max_export_kw": max_export}
    return {"max_devices": devices, **{name: to_decimal(kw) for name, kw in bounds.items()}}


def feeder_keys(feeder: Feeder) -> dict[str, Any]:
    """A feeder's terms, under the names that `FeederTerms` has for them."""
    terms = {"base_price": feeder.base_price, "capacity_kw": feeder.capacity, "reserve_kw": feeder.reserve_kw}
    if feeder.export_capacity is not None:
        terms["export_capacity_kw"] = feeder.export_capacity
    return {
        name: value if (name, value) == ("reserve_kw", "auto") else to_decimal(value)
        for name, value in terms.items()
    }


def zone_keys(feeder: Feeder) -> list[dict[str, Any]]:
    """A feeder's zones by their ids, under the names that `ZoneSettings` has for their keys."""
    ids, tables = zone_ids(feeder), []
    for name, zone in feeder.zones.items():
        limits = {"capacity_kw": zone.capacity, "export_capacity_kw": zone.export_capacity}
        place = {"name": ids[name], **({"parent": ids[zone.parent]} if zone.parent else {})}
        tables.append(place | {key: to_decimal(kw) for key, kw in limits.items() if kw is not None})
    return tables


def _result(result: CycleResult, names: Iterable[str], feeder: Feeder | None, decimals: int) -> Result:
    return Result(
        status=result.status,
        price=result.price,
        quantity=from_units(result.quantity, decimals),
        allocations={name: result.allocation(name) for name in names},
        **zone_results(feeder, result.zones),
    )


def zone_results(feeder: Feeder | None, outcomes: Mapping[str, ZoneOutcome]) -> dict[str, Any]:
    """A `Result`'s fields for the zones. `outcomes` is by id, and empty if the cycle had no price."""
    own = {name: outcomes.get(zone) for name, zone in zone_ids(feeder).items()}
    return {
        "zone_prices": {name: Decimal(each.price) if each else None for name, each in own.items()},
        "zone_statuses": {name: each.status if each else Status.FALLBACK for name, each in own.items()},
    }


def _terms(feeder: Feeder | None, decimals: int) -> Terms | None:
    if feeder is None:
        return None
    ids, zones = zone_ids(feeder), {}
    for name, zone in feeder.zones.items():
        own = replace(feeder, capacity=zone.capacity, export_capacity=zone.export_capacity, zones={})
        terms = _own_terms(own, name, decimals)
        zones[ids[name]] = terms.as_zone(ids[zone.parent] if zone.parent else None)
    terms = _own_terms(feeder, FEEDER, decimals)
    return terms.model_copy(update={"zones": zones})


def _own_terms(feeder: Feeder, zone: str, decimals: int) -> Terms:
    for name in ("capacity", "export_capacity", "reserve_kw"):
        if (kw := getattr(feeder, name)) in (None, "auto"):
            continue
        if to_decimal(kw) < 0:
            raise ValueError(f"{describe(zone)}'s {name} must not be negative")
        if to_units(kw, decimals) > MAX_NATURAL:
            raise ValueError(f"{describe(zone)}'s {name} has more than 63 bits; use fewer decimals")
    # Not validated further, since a settings file's upper bounds are narrower than this API's.
    return FeederTerms.model_construct(None, **feeder_keys(feeder)).in_units(decimals)
