"""A home as one bidder: it bids the sum of its parts, and shares its award out among them."""

from collections.abc import Container, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from decimal import Decimal
from inspect import isclass
from typing import Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from tes_mqtt.appliances.arrays import Integers
from tes_mqtt.appliances.balance import Adjustable, balanced
from tes_mqtt.appliances.home import Homes
from tes_mqtt.appliances.planner import careful_price
from tes_mqtt.appliances.settings import Priced
from tes_mqtt.drivers.battery import BatteryTable
from tes_mqtt.drivers.driver import RIDE_THROUGH_HELP, ApplianceTable, Driver, Lever
from tes_mqtt.drivers.ev import EvTable
from tes_mqtt.drivers.meter import MeterChannels
from tes_mqtt.drivers.room.settings import AirConditionerTable, HeatPumpTable
from tes_mqtt.drivers.solar import SolarTable
from tes_mqtt.drivers.water_heater import WaterHeaterTable
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PremiumGrid
from tes_mqtt.market.numbers import from_units, to_decimal, to_units
from tes_mqtt.protocol.effects import AlarmCode
from tes_mqtt.runtime.bounded_bidder import BoundedBidder


class HomeSettings(Priced):
    kind: Literal["home"] = Field("home", description="A home that bids for several appliances at once.")
    other_kw: Decimal = Field(Decimal(0), ge=0, le=10_000, description="The load that no price moves, in kW.")
    meter: MeterChannels | None = Field(
        None, description="The home's meter, which takes the place of other_kw."
    )
    shared_inverter_kw: float | None = Field(
        None, ge=0.1, le=10_000, description="The rating of an inverter that the battery and panels share."
    )
    battery_charges_car: bool = Field(True, description="Whether the battery may discharge into the car.")
    ride_through: bool = Field(True, description=RIDE_THROUGH_HELP)
    air_conditioner: AirConditionerTable | None = Field(None, description="The home's air conditioner.")
    heat_pump: HeatPumpTable | None = Field(None, description="The home's heat pump or electric heater.")
    water_heater: WaterHeaterTable | None = Field(None, description="The home's water heater.")
    battery: BatteryTable | None = Field(None, description="The home's battery.")
    ev: EvTable | None = Field(None, description="The home's electric car and its charger.")
    solar: SolarTable | None = Field(None, description="The home's solar panels.")

    @model_validator(mode="before")
    @classmethod
    def _hand_the_prices_down(cls, table: Any) -> Any:
        """The home's typical price and spread serve each appliance that has none of its own."""
        if not isinstance(table, dict):
            return table
        prices = {key: table[key] for key in Priced.model_fields if key in table}
        return table | {
            name: prices | table[name] for name in cls.appliance_keys() if isinstance(table.get(name), dict)
        }

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not (self.appliances() or self.meter):
            raise ValueError(f"a home needs a table for at least one of {', '.join(self.appliance_keys())}")
        if self.air_conditioner and self.heat_pump:
            raise ValueError("give air_conditioner or heat_pump, not both; a heat pump can also cool")
        real = {name for name, table in self.appliances().items() if table.is_real}
        if self.shared_inverter_kw and not real >= {"battery", "solar"}:
            raise ValueError("shared_inverter_kw needs a real battery and real panels, each with channels")
        if not self.battery_charges_car and not real >= {"battery", "ev"}:
            raise ValueError("battery_charges_car needs a real battery and a real car, each with channels")
        return self

    @classmethod
    def appliance_keys(cls) -> list[str]:
        kinds = {name: (*get_args(field.annotation), None)[0] for name, field in cls.model_fields.items()}
        return [name for name, kind in kinds.items() if isclass(kind) and issubclass(kind, ApplianceTable)]

    def appliances(self) -> dict[str, ApplianceTable]:
        return {name: table for name, table in self if isinstance(table, ApplianceTable)}

    def ride_through_to(self) -> float | None:
        """The highest typical price, so that no appliance ends a ride by drawing more than usual."""
        tables = self.appliances().values()
        rides = self.ride_through and all(table.ride_through for table in tables)
        return max((table.typical_price for table in tables), default=None) if rides else None

    def simulated(self, without: Container[str]) -> Homes | None:
        """The appliances that are left, if there are any."""
        rest = [table.simulated() for name, table in self.appliances().items() if name not in without]
        return Homes.single(rest) if rest else None


class Home(BoundedBidder):
    """Each part gets an award of its own, whose quantity is the power that it is to draw.

    A part that made no curve for the cycle is left out of the bid. If it needs a quantity, it is told that
    there is no price. `simulated` stands for every appliance without a driver.
    """

    side = Side.DEMAND

    def __init__(
        self,
        drivers: Sequence[Driver],
        settings: HomeSettings,
        simulated: BoundedBidder | None = None,
        meter: Driver | None = None,
    ) -> None:
        self._parts: list[BoundedBidder] = [*drivers, *filter(None, [simulated])]
        self._levers = {each.lever: each for each in drivers if each.lever}
        self._follow_the_price = [each for each in drivers if not each.lever]
        self._drivers, self._settings, self._simulated, self._meter = drivers, settings, simulated, meter
        self.ride_through_to = settings.ride_through_to()
        self._started = ExitStack()
        self._last_bid: tuple[BidRequest, dict[BoundedBidder, Integers]] | None = None
        self._other_units = 0  # In that bid.

    def start(self) -> None:
        with ExitStack() as stack:
            for part in (*self._parts, *filter(None, [self._meter])):
                part.on_alarm, part.on_measured = self.alarm, self.on_measured
                part.start()
                stack.callback(part.close)
            self._started = stack.pop_all()

    def units(self, request: BidRequest) -> list[int] | None:
        has_bid = self._gather_curves(request)
        assert self._last_bid
        total = sum(self._last_bid[1].values(), np.full(len(request.prices), self._other_units))
        return list(total.tolist()) if has_bid else None

    def on_price(self, award: Award) -> None:
        request = self._last_bid[0] if self._last_bid else None
        is_unseen = request is not None and request.start == award.start and not award.counted
        if request and is_unseen and isinstance(request.grid, PremiumGrid):
            self._drop_plans(request, award)  # The auction has made no room for them.
        else:
            self._share_out(award, {})

    def on_held_price(self, request: BidRequest, price: Decimal) -> None:
        """Each part follows a fresh curve, which holds its owner's limits and a car's deadline."""
        held = Award(
            cycle=request.cycle,
            start=request.start,
            end=request.end,
            status=Status.CLEARED,
            price=price,
            counted=False,
            quantity=Decimal(0),
        )
        if self._last_bid is None:  # Just after a start, curves wait for readings, and these must not.
            for part in self._follow_the_price:
                part.on_price(held)
        if isinstance(request.grid, PremiumGrid):
            self._drop_plans(request, held)
            return
        if self._last_bid is None or self._last_bid[0].start != request.start:
            self._gather_curves(request)
        self._share_out(held, {})

    def on_no_price(self) -> None:
        for driver in self._levers.values():
            driver.share_kw = 0
        with ExitStack() as calls:
            for part in self._parts:
                calls.callback(part.on_no_price)

    def close(self) -> None:
        self._started.close()

    def _gather_curves(self, request: BidRequest) -> bool:
        """Asks each part and the meter, and keeps the answers. False if none had one."""
        answers = {part: part.units(request) for part in self._parts}
        curves = {part: np.array(units) for part, units in answers.items() if units is not None}
        for driver in self._drivers:
            driver.has_bid = driver in curves
        measured = self._meter.units(request) if self._meter else None
        assumed = to_units(self._settings.other_kw, request.decimals, round_up=True)
        self._other_units = measured[0] if measured else assumed
        self._couple(curves, request.decimals)
        self._last_bid = request, curves
        return bool(curves or measured)

    def _share_out(self, award: Award, own_prices: Mapping[BoundedBidder, Decimal]) -> None:
        shares = self._shares(award)
        for driver in self._drivers:
            driver.share_kw = float(shares.get(driver, 0))
        with ExitStack() as calls:  # So that one part's failure keeps no other from hearing.
            for part in self._parts:
                if part in shares or part in self._follow_the_price:
                    price, quantity = own_prices.get(part, award.price), shares.get(part, Decimal(0))
                    calls.callback(part.on_price, replace(award, price=price, quantity=quantity))
                else:
                    calls.callback(part.on_no_price)

    def _drop_plans(self, request: BidRequest, held: Award) -> None:
        """Acts on curves that follow no plan.

        A cheap price kept the limit only while every store planned. So nothing draws more than at its usual
        price, and the battery stores only spare sun. Nothing sells more than at the held price.
        """
        bid, other_units = self._last_bid, self._other_units
        self._gather_curves(replace(request, outlook=None))
        assert self._last_bid
        grid, curves = request.grid, self._last_bid[1]
        floor = max(held.price, to_decimal(self.ride_through_to or 0))
        careful: dict[BoundedBidder, Decimal] = {
            each: Decimal(f"{careful_price(float(held.price), own.typical_price, own.price_spread):.6g}")
            for each in self._drivers
            if (own := each.waits_by)
        }

        def at(part: BoundedBidder, price: Decimal) -> int:
            return int(curves[part][grid.clip(grid.index_at_or_above(price))])

        for part in curves.keys() & careful.keys():
            curves[part] = np.minimum(curves[part], at(part, careful[part]))
        battery, _, panels = (self._levers.get(lever) for lever in Lever)
        for seller in filter(None, (battery, panels)):
            if seller in curves:
                curves[seller] = np.full(grid.points, at(seller, held.price))
        if battery in curves:
            rest = sum(at(part, floor) for part in curves if part is not battery)
            curves[battery] = np.minimum(curves[battery], max(-rest - self._other_units, 0))
        if self._simulated:
            self._simulated.on_held_price(request, held.price)
        self._share_out(replace(held, price=floor), careful)
        if bid and bid[0].start == request.start:  # Its award may yet come.
            self._last_bid, self._other_units = bid, other_units

    def _couple(self, curves: dict[BoundedBidder, Integers], decimals: int) -> None:
        """Cuts the battery's curve to what the car and a shared inverter leave it. The sum still falls."""
        battery, car, panels = (self._levers.get(lever) for lever in Lever)
        if battery not in curves:
            return
        if car in curves and not self._settings.battery_charges_car:
            rest = sum(curves.values()) - curves[battery] - curves[car] + self._other_units
            covering = np.maximum(curves[battery], np.minimum(-rest, 0))
            curves[battery] = np.where(curves[car] > 0, covering, curves[battery])
        if kw := self._settings.shared_inverter_kw:
            most, sun = to_units(kw, decimals), curves.get(panels, 0) if panels else 0
            curves[battery] = np.clip(curves[battery], np.minimum(-most - sun, 0), most - sun)
            if panels in curves:
                curves[panels] = np.maximum(sun, -most - curves[battery])

    def _shares(self, award: Award) -> dict[BoundedBidder, Decimal]:
        if self._last_bid is None or self._last_bid[0].start != award.start:
            return {}
        request, curves = self._last_bid
        index = request.grid.clip(request.grid.index_at_or_above(award.price))
        shares = {part: int(curve[index]) for part, curve in curves.items()}
        wanted = from_units(sum(shares.values()) + self._other_units, request.decimals)
        # A bid that was not counted still binds the home, as do the limits that it was cut to.
        allowed = (
            award.quantity if award.counted else min(max(wanted, request.min_quantity), request.max_quantity)
        )
        gap = to_units(allowed - wanted, request.decimals)

        levers = {lever: part for lever, part in self._levers.items() if part in curves}
        ranges = (
            _adjustable(each, curves[levers[each]] if each in levers else None, index) for each in Lever
        )
        for lever, units in zip(Lever, balanced(np.array(gap), *ranges), strict=True):
            if part := levers.get(lever):
                gap -= int(units) - shares[part]
                shares[part] = int(units)
        if self._simulated in shares:
            shares[self._simulated] += gap
        elif gap:
            self.alarm(
                AlarmCode.NOT_FOLLOWING, "the market's limits cut the home's bid further than it can follow"
            )
        return {part: from_units(units, request.decimals) for part, units in shares.items()}


def _adjustable(lever: Lever, curve: Integers | None, index: int) -> Adjustable:
    """A real appliance can be set to anything that its curve spans, and to 0 unless it has a deadline."""
    if curve is None:
        return Adjustable(*np.zeros(3))
    lowest = curve[-1] if lever is Lever.PUT_OFF else min(curve[-1], 0)
    return Adjustable(*np.array([curve[index], lowest, max(curve[0], 0)], dtype=float))
