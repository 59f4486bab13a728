"""A home's profile: a table for each appliance that it has."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tes_mqtt.appliances.home import Homes, Owned
from tes_mqtt.appliances.settings import Priced
from tes_mqtt.drivers.battery import BatteryTable
from tes_mqtt.drivers.ev.settings import EvTable
from tes_mqtt.drivers.room.settings import AirConditionerSettings, HeatPumpSettings
from tes_mqtt.drivers.solar import SolarTable
from tes_mqtt.drivers.water_heater import WaterHeaterTable
from tes_mqtt.inputs.tomlfile import Settings

_APPLIANCES = ("air_conditioner", "heat_pump", "water_heater", "battery", "ev", "solar")


class HomeSettings(Priced):
    kind: Literal["home"] = "home"
    other_kw: Decimal = Field(default=Decimal(0), ge=0, le=10_000)  # Bid at every price.
    air_conditioner: AirConditionerSettings | None = None
    heat_pump: HeatPumpSettings | None = None
    water_heater: WaterHeaterTable | None = None
    battery: BatteryTable | None = None
    ev: EvTable | None = None
    solar: SolarTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _hand_the_prices_down(cls, table: Any) -> Any:
        """The home's typical price and spread serve each appliance that has none of its own."""
        if not isinstance(table, dict):
            return table
        prices = {key: table[key] for key in Priced.model_fields if key in table}
        return table | {
            name: prices | table[name] for name in _APPLIANCES if isinstance(table.get(name), dict)
        }

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not self.appliances():
            raise ValueError(f"a home needs a table for at least one of {', '.join(_APPLIANCES)}")
        if self.air_conditioner and self.heat_pump:
            raise ValueError("give air_conditioner or heat_pump, not both; a heat pump can also cool")
        return self

    def appliances(self) -> dict[str, Settings]:
        return {name: table for name in _APPLIANCES if (table := getattr(self, name))}

    def simulated(self, without: Iterable[str]) -> Homes | None:
        """The appliances that are left, if there are any."""
        rest = self.model_copy(update=dict.fromkeys(without))
        if not rest.appliances():
            return None
        only = np.zeros(1, dtype=np.int64)
        climate, tank = rest.heat_pump or rest.air_conditioner, rest.water_heater
        return Homes(
            count=1,
            houses=climate.house() if climate else None,
            water_heaters=Owned(only, (tank.heater(), tank.use())) if tank else None,
            batteries=Owned(only, rest.battery.battery()) if rest.battery else None,
            cars=Owned(only, (rest.ev.charger(), rest.ev.commute())) if rest.ev else None,
            panels=Owned(only, rest.solar.panels()) if rest.solar else None,
        )
