"""A real water heater, behind a thermostat or a relay on the home's broker. No I/O."""

from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from tes_mqtt.appliances.arrays import Floats
from tes_mqtt.appliances.water_heater import WaterHeaters, WaterHeaterSettings, tanks_at
from tes_mqtt.drivers.channels.bidder import ChannelTable
from tes_mqtt.drivers.channels.borrowed_setting import Access
from tes_mqtt.drivers.channels.control import Control, prices_of, seconds_of
from tes_mqtt.drivers.channels.payloads import ON
from tes_mqtt.drivers.channels.readings import ChannelRole, Readings
from tes_mqtt.drivers.channels.settings import Channel, OrderSettings, Switch
from tes_mqtt.drivers.channels.standing_order import OrderControl
from tes_mqtt.drivers.planning import TankPlan
from tes_mqtt.drivers.thermostat.settings import ThermostatSettings
from tes_mqtt.drivers.thermostat.steering import Setpoint, Steering, setpoint_file
from tes_mqtt.inputs.series import fahrenheit
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.protocol.effects import Publish

_WATER_RANGE_F = (fahrenheit(1), fahrenheit(84))  # A DS18B20 says 85 °C after a reset.
_LEFT_ALONE = ("off", "away", "vacation")
_HEATING = ("heat", "heating", *ON)


class TankChannels(ThermostatSettings, OrderSettings):
    away: Channel | None = Field(None, description="The channel that says on while the owner is away.")
    switch: Switch | None = Field(
        None, description="A relay on the element, in place of a setpoint's command."
    )

    @model_validator(mode="after")
    def _has_one_control(self) -> Self:
        if self.switch and (self.command or self.setpoint or self.mode or self.away):
            raise ValueError("a tank with a switch has no command, setpoint, mode or away")
        return self


class WaterHeaterTable(ChannelTable, WaterHeaterSettings):
    NAME = "the water heater"
    CAN_WAIT = True

    channels: TankChannels | None = Field(
        None, description="The topics of the water heater, if it is a real one."
    )

    def control(self, link: TankChannels, folder: Path) -> Control:
        return SwitchedTank(self, link, folder) if link.switch else TankSteering(self, link, folder)


class TankSteering(Steering):
    ALWAYS_PAIRS = True

    def __init__(self, table: WaterHeaterTable, link: ThermostatSettings, folder: Path) -> None:
        self._heater, dial = table.heater(), link.dial(table.unit)
        path, ramp = folder / "owner-water-setpoint.json", self._heater.ramp
        self.files = [setpoint_file(path, ramp, dial, (_WATER_RANGE_F[0], fahrenheit(86)))]
        band_f = self._heater.deadband_f.item(), 0
        setpoint = Setpoint(ramp, dial, self.files[0], link.override_seconds, band_f)
        setpoint.expects_programmes = True  # A tank's setpoint seldom changes for any other reason.
        more_roles = {
            "mode": ChannelRole(if_unknown="on"),  # So says Home Assistant of a tank without modes.
            **dict.fromkeys(("action", "away"), ChannelRole(is_needed=False)),
        }
        super().__init__(link, dial, [setpoint], _WATER_RANGE_F, more_roles)
        self._is_heating, self._plan = False, TankPlan(folder)

    def follow(self, award: Award | None) -> None:
        super().follow(award)
        self._plan.follow(award)

    def decide(self, now: float) -> list[Publish]:
        self._plan.note_element(self._heater.element_kw.item() * self._notices_heating(now), now)
        return super().decide(now)

    def mode(self, now: float) -> str | None:
        mode = super().mode(now)
        return "away" if mode and self.readings.word("away", now) in ON else mode

    def access(self, setpoint: Setpoint, mode: str) -> Access:
        return Access.NONE if mode in _LEFT_ALONE else Access.STEER

    def power_kw(self, now: float) -> float | None:
        action = self.readings.word("action", now)
        return None if action is None else self._heater.element_kw.item() * (action in _HEATING)

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        setpoint, water_f = self.steered(now), self.measured_f("temperature", now)
        if setpoint is None or water_f is None:
            return np.zeros(len(request.prices))
        band_f = setpoint.gap_f or self._heater.deadband_f.item()
        heater = replace(self._heater, ramp=setpoint.ramp(now), deadband_f=np.array([band_f]))
        return _curve_kw(
            self._plan.planning(heater, water_f, request), water_f, self._notices_heating(now), request
        )

    def _wanted_f(self, setpoint: Setpoint, price: float, now: float) -> float | None:
        return setpoint.wanted_f(self._plan.steering_price(price))

    def _notices_heating(self, now: float) -> bool:
        """Where the thermostat does not say whether it heats, that follows from its setpoint."""
        setpoint, water_f = self.steered(now), self.measured_f("temperature", now)
        if action := self.readings.word("action", now):
            self._is_heating = action in _HEATING
        elif setpoint and setpoint.in_force is not None and water_f is not None:
            band_f = setpoint.gap_f or self._heater.deadband_f.item()
            self._is_heating = water_f < setpoint.in_force + setpoint.gap_f - band_f * (not self._is_heating)
        return self._is_heating


class SwitchedTank(OrderControl):
    """This device is the thermostat. Its safe state is a closed relay, which leaves the tank to its own."""

    def __init__(self, table: WaterHeaterTable, link: TankChannels, folder: Path) -> None:
        self._heater, self._dial = table.heater(), link.dial(table.unit)
        ends = self._dial.from_f(_WATER_RANGE_F[0]), self._dial.from_f(_WATER_RANGE_F[1])
        readings = Readings(link, {"temperature": ChannelRole(ends, f"°{self._dial.unit}", is_measured=True)})
        super().__init__(readings, link, safe=1)
        self._is_heating, self._plan = False, TankPlan(folder)

    def follow(self, award: Award | None) -> None:
        super().follow(award)
        self._plan.follow(award)

    def power_kw(self, now: float) -> float | None:
        return None if self.lack(now) else self._heater.element_kw.item() * self._is_heating

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        water_f = self._water_f(now)
        return _curve_kw(
            self._plan.planning(self._heater, water_f, request), water_f, self._is_heating, request
        )

    def wanted(self, award: Award, now: float) -> float:
        price = self._plan.steering_price(float(award.price))
        return self._switch(self._heater.ramp.setpoints_f(price).item(), now)

    def wanted_without_a_price(self, now: float) -> float:
        return self._switch(self._heater.ramp.preferred_f.item(), now)

    def _switch(self, setpoint_f: float, now: float) -> float:
        band_f = 0 if self._is_heating else self._heater.deadband_f.item()
        self._is_heating = self._water_f(now) < setpoint_f - band_f
        self._plan.note_element(self._heater.element_kw.item() * self._is_heating, now)
        return float(self._is_heating)

    def _water_f(self, now: float) -> float:
        return self._dial.to_f(self.readings.number("temperature", now) or 0)


def _curve_kw(heater: WaterHeaters, water_f: float, is_heating: bool, request: BidRequest) -> Floats:
    tank = tanks_at(np.array([water_f]), is_heating)
    return heater.curves_kw(tank, 0, seconds_of(request), prices_of(request))[:, 0]
