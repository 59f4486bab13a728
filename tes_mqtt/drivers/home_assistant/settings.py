"""The `[home_assistant]` table of a device's settings."""

from pydantic import Field

from tes_mqtt.drivers.channels.settings import HomeBroker, Topic


class HomeAssistantSettings(HomeBroker):
    name: str | None = Field(default=None, min_length=1, max_length=100)  # None: the device's own.
    currency: str = Field(default="USD", pattern="^[A-Z]{3}$")
    discovery_prefix: Topic = "homeassistant"
