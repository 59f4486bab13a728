"""A charger's channels, and those that evcc uses."""

from typing import Literal, Self

from pydantic import Field, model_validator

from tes_mqtt.appliances.settings import EvSettings
from tes_mqtt.drivers.channels.settings import Channel, ChannelSettings, Convention, Topic

_EVCC = {
    "connected": "connected",
    "needed": "chargeRemainingEnergy",
    "deadline": "effectivePlanTime",
    "active_phases": "phasesActive",
    "least_current": "effectiveMinCurrent",
    "mode": "mode",
    "mode_command": "mode/set",
    "current": "maxCurrent",
    "command": "maxCurrent/set",
}


class EvChannels(ChannelSettings):
    REQUIRED = ("connected", "command")

    convention: Literal["evcc"] | None = None
    topic: Topic | None = None
    connected: Channel | None = None
    needed: Channel | None = None  # kWh still to be drawn.
    charge: Channel | None = None  # Per cent, in place of `needed`.
    deadline: Channel | None = None  # Unix seconds.
    command: Channel | None = None  # Amperes.
    full_percent: float = Field(default=100, ge=1, le=100)
    volts: float = Field(default=230, ge=90, le=500)
    phases: int = Field(default=1, ge=1, le=3)
    override_seconds: float = Field(default=86_400, ge=0, le=7 * 86_400)

    @model_validator(mode="after")
    def _knows_the_need(self) -> Self:
        if (self.needed and self.charge) or not (self.convention or self.needed or self.charge):
            raise ValueError("give exactly one of needed, charge")
        return self

    def usual(self) -> Convention:
        if self.convention is None:
            return Convention()
        base = (self.topic or "").rstrip("/")
        return Convention(
            channels={
                name: Channel(topic=f"{base}/{end}", scale=0.001 if name == "needed" else 1)
                for name, end in _EVCC.items()
                if not (name == "needed" and self.charge)
            },
            availability=(Channel(topic=f"{base.partition('/loadpoints/')[0]}/status"),),
            only_on_change=True,
        )


class EvTable(EvSettings):
    channels: EvChannels | None = None
