"""An air conditioner's profile: what an owner knows, in the owner's units."""

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from tes_mqtt.appliances.house.building import BTU_H_PER_KW, Building, Construction, fahrenheit
from tes_mqtt.appliances.house.gains import typical_appliance_kw
from tes_mqtt.appliances.house.model import Houses
from tes_mqtt.appliances.house.ramp import PRICE_SPREAD, TYPICAL_PRICE, Ramp
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.series import SQUARE_FEET_PER_M2, celsius
from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.transport.endpoint import Endpoint

Unit = Literal["C", "F"]

OUTDOOR_RANGE_F = (fahrenheit(-50), fahrenheit(60))

_COMFORT_RANGE_F = (fahrenheit(15), fahrenheit(35))
_DEADBAND_RANGE_F = (0.5, 6.0)
_BTU_H_PER_TON = 12_000
_ROUNDING_F = 1e-9


def to_fahrenheit(degrees: float, unit: Unit) -> float:
    return fahrenheit(degrees) if unit == "C" else degrees


def from_fahrenheit(degrees_f: float, unit: Unit) -> float:
    return celsius(degrees_f) if unit == "C" else degrees_f


def _one_topic(topic: str) -> str:
    if not 0 < len(topic) <= 1000 or set(topic) & set("+#") or not topic.isprintable():
        raise ValueError("must be one MQTT topic, without + or #")
    return topic


Topic = Annotated[str, AfterValidator(_one_topic)]


class Channel(Settings):
    topic: Topic
    key: str | None = None  # In a JSON object. Without one, the payload is the value.


class ThermostatSettings(Settings):
    broker: str
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None
    ca_file: Path | None = None
    convention: Literal["home_assistant", "esphome", "zigbee2mqtt"] | None = None
    topic: Topic | None = None
    temperature: Channel | None = None
    setpoint: Channel | None = None
    command: Channel | None = None
    mode: Channel | None = None
    action: Channel | None = None
    outdoor: Channel | None = None
    unit: Unit | None = None
    step: float | None = Field(default=None, ge=0.1, le=2)
    stale_seconds: float = Field(default=1800, ge=1, le=7200)
    override_seconds: float = Field(default=7200, ge=0, le=7 * 86_400)

    @field_validator("broker")
    @classmethod
    def _is_a_url(cls, url: str) -> str:
        try:
            Endpoint.from_url(url)
        except UserError as error:
            raise ValueError(str(error)) from None
        return url

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.convention is None) != (self.topic is None):
            raise ValueError("convention and topic go together")
        if not (self.convention or (self.temperature and self.command)):
            raise ValueError("give convention and topic, or else temperature and command")
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        if self.ca_file and not Endpoint.from_url(self.broker).tls:
            raise ValueError("ca_file needs a broker that begins with mqtts://")
        return self


class RelaySettings(Settings):
    pin: int = Field(ge=0, le=27)  # The GPIO number, not the place on the header.
    active_high: bool  # No default: a wrong guess would run the compressor whenever it should rest.
    sensor: Path | None = None  # An id such as 28-0316a2795cff, or a file. None takes the only one.
    poll_seconds: float = Field(default=10, ge=0.01, le=60)


class AirConditionerSettings(Settings):
    kind: Literal["air_conditioner"] = "air_conditioner"
    floor_area_m2: float | None = Field(default=None, ge=8, le=1000)
    floor_area_ft2: float | None = Field(default=None, ge=80, le=10_000)
    cooling_kw: float | None = Field(default=None, ge=1, le=70)
    cooling_btu_h: float | None = Field(default=None, ge=3000, le=240_000)
    cooling_tons: float | None = Field(default=None, ge=0.25, le=20)
    unit: Unit
    preferred: float = Field(repr=False)
    warmest: float | None = Field(default=None, repr=False)
    coolest: float | None = Field(default=None, repr=False)
    deadband: float | None = None
    outdoor: float | None = None
    min_on_seconds: float = Field(default=180, ge=0, le=3600)
    min_off_seconds: float = Field(default=300, ge=0, le=3600)
    cop: float = Field(default=3.5, ge=1, le=10)
    comfort: float = Field(default=2.5, ge=0.01, le=100)
    typical_price: float = Field(default=TYPICAL_PRICE, ge=-1e9, le=1e9)
    price_spread: float = Field(default=PRICE_SPREAD, ge=1e-9, le=1e9)
    include_appliances: bool = False
    thermostat: ThermostatSettings | None = None
    relay: RelaySettings | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        for keys in (("floor_area_m2", "floor_area_ft2"), ("cooling_kw", "cooling_btu_h", "cooling_tons")):
            if sum(getattr(self, key) is not None for key in keys) != 1:
                raise ValueError(f"give exactly one of {', '.join(keys)}")
        if self.thermostat and self.relay:
            raise ValueError("give a thermostat or a relay, not both")
        return self

    @model_validator(mode="after")
    def _temperatures_make_sense(self) -> Self:
        ranges = dict.fromkeys(("preferred", "warmest", "coolest"), _COMFORT_RANGE_F)
        for key, ends in {**ranges, "outdoor": OUTDOOR_RANGE_F}.items():
            low, high = (round(from_fahrenheit(end, self.unit)) for end in ends)
            if (value := getattr(self, key)) is not None and not low <= value <= high:
                raise ValueError(f'{key} must be from {low} to {high} when unit is "{self.unit}"')
        if not _DEADBAND_RANGE_F[0] <= self._deadband_f <= _DEADBAND_RANGE_F[1]:
            raise ValueError("deadband must be from 0.3 to 3.3 °C, or from 0.5 to 6 °F")
        for key, way, reach in zip(("warmest", "coolest"), ("above", "below"), self._reach_f, strict=True):
            if reach < -_ROUNDING_F:
                half = self._deadband_f / self._degree_f / 2
                raise ValueError(
                    f"{key} must be at least {half:g} {way} preferred, which is half the deadband"
                )
        return self

    @property
    def outdoor_f(self) -> float:
        """What a real driver assumes when it has no outdoor reading."""
        return 86.0 if self.outdoor is None else to_fahrenheit(self.outdoor, self.unit)

    def house(self) -> Houses:
        area = np.array([self.floor_area_ft2 or (self.floor_area_m2 or 0) * SQUARE_FEET_PER_M2])
        capacity = (
            self.cooling_btu_h
            or (self.cooling_kw or 0) * BTU_H_PER_KW
            or (self.cooling_tons or 0) * _BTU_H_PER_TON
        )
        above, below = self._reach_f
        return Houses(
            building=Building.of(
                Construction(floor_area_ft2=area, cop=self.cop, capacity_btu_h=np.array([capacity]))
            ),
            ramp=Ramp(
                preferred_f=np.array([to_fahrenheit(self.preferred, self.unit)]),
                max_above_f=np.array([max(above, 0.0)]),
                max_below_f=np.array([max(below, 0.0)]),
                comfort=np.array([self.comfort]),
                typical_price=self.typical_price,
                price_spread=self.price_spread,
            ),
            deadband_f=np.array([self._deadband_f]),
            appliance_kw=typical_appliance_kw(area),
            bids_appliances=self.include_appliances,
            min_on_seconds=self.min_on_seconds,
            min_off_seconds=self.min_off_seconds,
        )

    @property
    def _degree_f(self) -> float:
        return 1.8 if self.unit == "C" else 1.0

    @property
    def _deadband_f(self) -> float:
        if self.deadband is None:
            return 1.8 if self.unit == "C" else 2.0
        return self.deadband * self._degree_f

    @property
    def _reach_f(self) -> tuple[float, float]:
        """How far up and down the setpoint may go. The limits are the room's, so the band stays inside."""
        half_band = self._deadband_f / 2
        above, below = (2.0, 1.0) if self.unit == "C" else (4.0, 2.0)
        if self.warmest is not None:
            above = self.warmest - self.preferred - half_band / self._degree_f
        if self.coolest is not None:
            below = self.preferred - self.coolest - half_band / self._degree_f
        return above * self._degree_f, below * self._degree_f
