"""Whether a profile switches real equipment, which a simulation on a virtual clock must never do."""

from tes_mqtt.bidders.catalog import BidderSettings
from tes_mqtt.bidders.home_settings import HomeSettings

_DRIVER_TABLES = ("thermostat", "relay", "channels")


def uses_equipment(settings: BidderSettings) -> bool:
    tables = settings.appliances().values() if isinstance(settings, HomeSettings) else [settings]
    return any(getattr(table, key, None) for table in tables for key in _DRIVER_TABLES)
