"""The `[bidder]` table of a device's settings, and the bidder that it describes."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from tes_mqtt.bidders import custom
from tes_mqtt.bidders.custom import CustomSettings
from tes_mqtt.bidders.orders import FixedOrders, OrdersSettings
from tes_mqtt.bidders.simulated_aircon import SimulatedAirConditioner
from tes_mqtt.bidders.suppliers import QuadraticSettings, QuadraticSupplier, SolarSettings, SolarSupplier
from tes_mqtt.drivers.aircon.relay import RelayAirConditioner, check_relay
from tes_mqtt.drivers.aircon.settings import AirConditionerSettings
from tes_mqtt.drivers.aircon.thermostat import ThermostatAirConditioner, check_thermostat
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.builtin import builtin_weather
from tes_mqtt.inputs.series import Weather
from tes_mqtt.market.bidding import Bidder
from tes_mqtt.market.bounded_bidder import Finding
from tes_mqtt.market.curves import Side

BidderSettings = Annotated[
    AirConditionerSettings | QuadraticSettings | SolarSettings | OrdersSettings | CustomSettings,
    Field(discriminator="kind"),
]


def make_bidder(settings: BidderSettings, folder: Path, weather: Weather | None = None) -> Bidder:
    """Nothing is connected or switched until the bidder's `start`."""
    match settings:
        case AirConditionerSettings():
            if settings.thermostat:
                return ThermostatAirConditioner(settings, settings.thermostat, folder)
            if settings.relay:
                return RelayAirConditioner(settings, settings.relay, folder)
            return SimulatedAirConditioner(settings, weather or builtin_weather())
        case QuadraticSettings():
            return QuadraticSupplier(settings)
        case SolarSettings():
            return SolarSupplier(settings, weather or builtin_weather())
        case OrdersSettings():
            return FixedOrders(settings)
        case CustomSettings():
            return custom.load(settings, folder)


def check_bidder(settings: BidderSettings, folder: Path) -> list[Finding]:
    """Reads the sensor or thermostat once and switches nothing. Each failure says how to mend it."""
    try:
        if isinstance(settings, CustomSettings):
            custom.find_class(settings, folder)
            return [(True, f"the bidder {settings.import_path} imports, and takes its options")]
        if isinstance(settings, AirConditionerSettings) and settings.thermostat:
            return check_thermostat(settings, settings.thermostat, folder)
        if isinstance(settings, AirConditionerSettings) and settings.relay:
            return check_relay(settings.relay, folder)
    except UserError as error:
        return [(False, str(error))]
    return [(True, f"the {settings.kind} bidder uses no sensor")]


def sample_profile(side: Side, number: int) -> dict[str, Any]:
    """A `[bidder]` table for a lab market with prices from 0 to 1.

    Appliances keep demand above zero at every price, and generators meet it at any hour.
    """
    if side is Side.DEMAND:
        area = 90 + number * 37 % 110
        return {
            "kind": "air_conditioner",
            "floor_area_m2": area,
            "cooling_kw": round(area / 8) / 2,
            "unit": "C",
            "preferred": 22.5 + number * 5 % 7 / 2,
            "comfort": 2 + number * 3 % 5 / 4,
            "include_appliances": True,
        }
    if number % 5 == 4:
        return {"kind": "solar", "rated_kw": 3 + number % 3}
    return {
        "kind": "quadratic",
        "linear": (3 + number * 2 % 7) / 100,
        "quadratic": (10 + number * 7 % 16) / 1000,
        "max_kw": 20 + number * 11 % 25,
    }
