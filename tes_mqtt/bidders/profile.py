"""The [bidder] table of a device's settings, which the runtime leaves to the bidders to read."""

from pydantic import ConfigDict

from tes_mqtt.bidders.catalog import BidderSettings
from tes_mqtt.inputs.tomlfile import Settings, read_toml
from tes_mqtt.storage.folder import SETTINGS_FILE, Folder


class _BidderTable(Settings):
    model_config = ConfigDict(extra="ignore")

    bidder: BidderSettings


def bidder_settings(folder: Folder) -> BidderSettings:
    return read_toml(folder.path / SETTINGS_FILE, _BidderTable).bidder
