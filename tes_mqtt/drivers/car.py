"""A real car: what it needs, what it bids, and the current for its award. No I/O."""

import random
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from math import ceil, floor, inf
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tes_mqtt.appliances.arrays import Floats, lots
from tes_mqtt.appliances.ev import CHARGING_EFFICIENCY, Chargers, EvSettings, Sessions, Strain
from tes_mqtt.appliances.planner import Forecast
from tes_mqtt.drivers.channels.control import prices_of, seconds_of
from tes_mqtt.drivers.channels.payloads import ON
from tes_mqtt.drivers.channels.readings import POWER, ChannelRole, Readings
from tes_mqtt.drivers.channels.settings import Channel, Channels, Convention, OrderSettings, Switch
from tes_mqtt.drivers.planning import BackgroundPlanner
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.settings.feeder import Topic

AMPERES = (1, 1000)
OPTIONAL = ChannelRole(is_needed=False)

# By the name of its channel: the end of evcc's topic, and what is believed there.
EVCC = {
    "mode": ("mode", ChannelRole()),
    "current": ("maxCurrent", ChannelRole(AMPERES, "A")),
    "most_current": ("effectiveMaxCurrent", OPTIONAL._replace(ends=AMPERES)),
    "least_current": ("effectiveMinCurrent", OPTIONAL._replace(ends=AMPERES)),
    "least_setting": ("minCurrent", OPTIONAL._replace(ends=AMPERES)),
    "active_phases": ("phasesActive", OPTIONAL._replace(ends=(1, 3))),
    "chosen_phases": ("phasesConfigured", OPTIONAL._replace(ends=(1, 3))),
    "switches_phases": ("chargerPhases1p3p", OPTIONAL),
    "vehicle": ("vehicleName", OPTIONAL),
    "percent": ("vehicleSoc", OPTIONAL._replace(ends=(0, 100))),
    "limit_percent": ("effectiveLimitSoc", OPTIONAL._replace(ends=(1, 100))),
    "own_limit_percent": ("vehicleLimitSoc", OPTIONAL._replace(ends=(1, 100))),
    "plan_percent": ("effectivePlanSoc", OPTIONAL._replace(ends=(0, 100))),
    "limit_kwh": ("limitEnergy", OPTIONAL._replace(ends=(0, 2000))),
    "plan_kwh": ("planEnergy", OPTIONAL._replace(ends=(0, 2000))),
    "charged_wh": ("chargedEnergy", OPTIONAL._replace(ends=(0, 2e6))),
    "is_low": ("minSocNotReached", OPTIONAL),
    "is_planned": ("planActive", OPTIONAL),
    "is_cheap": ("smartCostActive", OPTIONAL),
    "is_warming": ("vehicleClimaterActive", OPTIONAL),
}
_ROLES = {
    "plug state": ChannelRole(channels=("connected",)),
    # A charger knows these only while a car is there.
    "energy need": ChannelRole((0, 2000), "kWh", is_measured=True, is_needed=False, channels=("needed",)),
    "charge": ChannelRole((0, 100), "%", is_measured=True, is_needed=False),
    "deadline": OPTIONAL._replace(ends=(1e9, 1e10)),
    "power": POWER._replace(is_needed=False),
}
# A car is late once it would not be full this long before its deadline, at this share of its full power.
_MARGIN_SECONDS = 900
_SURE_SHARE = 0.9


class EvChannels(OrderSettings):
    REQUIRED = ("connected", "command")

    convention: Literal["evcc"] | None = Field(None, description="The program whose topics the charger uses.")
    topic: Topic | None = Field(None, description="The charge point's topic, such as evcc/loadpoints/1.")
    connected: Channel | None = Field(None, description="The channel that says whether a car is plugged in.")
    needed: Channel | None = Field(None, description="The channel of the kWh still to be drawn.")
    charge: Channel | None = Field(None, description="The channel of the car's charge, in per cent.")
    deadline: Channel | None = Field(None, description="The channel of the departure, in Unix seconds.")
    command: Channel | None = Field(None, description="The channel that takes the current, in amperes.")
    switch: Switch | None = Field(None, description="The channel that switches the charger on and off.")
    power: Channels | None = Field(None, description="The channel of what the charger draws, in kW.")
    min_percent: float = Field(
        0, ge=0, le=100, description="The charge below which the car charges at any price."
    )
    full_percent: float = Field(100, ge=1, le=100, description="The charge at which the car stops.")
    volts: float = Field(230, ge=90, le=500, description="The voltage of each phase.")
    phases: int = Field(1, ge=1, le=3, description="The number of phases that the charger uses.")
    override_seconds: float = Field(
        86_400, ge=0, le=7 * 86_400, description="The longest that the owner's choice of mode holds."
    )

    @model_validator(mode="after")
    def _knows_the_need(self) -> Self:
        if (self.needed and self.charge) or not (self.convention or self.needed or self.charge):
            raise ValueError("give exactly one of needed, charge")
        if self.min_percent and not (self.convention or self.charge):
            raise ValueError("min_percent needs the channel charge")
        return self

    def usual(self) -> Convention:
        if self.convention is None:
            return Convention()
        base = (self.topic or "").rstrip("/")
        ends = {name: end for name, (end, _) in EVCC.items()}
        ends |= {"connected": "connected", "deadline": "effectivePlanTime"}
        ends |= {"command": "maxCurrent/set", "mode_command": "mode/set"}
        in_watts = {"power": "chargePower"} | ({} if self.charge else {"needed": "chargeRemainingEnergy"})
        return Convention(
            channels={
                name: Channel(topic=f"{base}/{end}", scale=0.001 if name in in_watts else 1)
                for name, end in (ends | in_watts).items()
            },
            availability=(Channel(topic=f"{base.partition('/loadpoints/')[0]}/status"),),
            only_on_change=True,
        )


class Car:
    def __init__(self, table: EvSettings, link: EvChannels, more_roles: Mapping[str, ChannelRole]) -> None:
        self.readings = Readings(link, {**_ROLES, **more_roles})
        self._table, self._link, self._charger = table, link, table.charger()
        self._has_steps = bool(link.command or link.convention)  # Otherwise it is only on or off.
        self._dated: tuple[datetime, float] | None = None  # The market's time, and `now` at that time.
        self._is_on = self._is_running_late = False
        self._switched_at: datetime | None = None  # By an award.
        self._planner, self._strain, self._seed = BackgroundPlanner(), Strain(), random.random()

    def is_plugged_in(self, now: float) -> bool:
        return self.readings.word("plug state", now) in (*ON, "connected")

    def lack(self, now: float) -> str | None:
        if (lack := self.readings.first_lack(now)) or not self.is_plugged_in(now):
            return lack
        return self.readings.lack("charge" if self._link.charge else "energy need", now)

    def needed_kwh(self, now: float) -> float:
        """By its deadline. 0 if the car is away, or the need is not known."""
        if self.lack(now) or not self.is_plugged_in(now):
            return 0
        if (percent := self.readings.number("charge", now)) is not None:
            return (
                max(self._link.full_percent - percent, 0)
                / 100
                * self._table.battery_kwh
                / CHARGING_EFFICIENCY
            )
        return self.readings.number("energy need", now) or 0

    def room_kwh(self, now: float) -> float:
        """What it will take before it stops by itself, which may be more than it needs."""
        return self.needed_kwh(now)

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        """What it bids while prices may steer it."""
        charger, session, seconds = self.charger(now), self._session(request.start, now), seconds_of(request)
        forecast = Forecast.asked(request)
        plan = charger.planned(session, forecast, self._planner) if forecast else None
        prices, turns = prices_of(request)[:, np.newaxis], lots(self._seed, request.start.timestamp() / 3600)
        kw = charger.kw_at(session, seconds, prices, plan, turns, self._strain.is_high)[:, 0]
        if self.is_urgent(now):
            return np.full_like(kw, charger.power_kw.item())
        if self._is_late(request.start, seconds, now):
            return np.full_like(kw, self.finishing_kw(request, now))
        least_kw = np.minimum(charger.least_kw, self.finishing_kw(request, now))
        return np.where((kw > 0) | self.never_rests(now), np.maximum(kw, least_kw), 0)

    def finishing_kw(self, request: BidRequest, now: float) -> float:
        """Its mean in the cycle at full power, which ends when it takes no more."""
        return float(min(self.charger(now).power_kw.item(), self.room_kwh(now) * 3600 / seconds_of(request)))

    def note_date(self, request: BidRequest, now: float) -> None:
        self._is_running_late &= self._dated is not None  # Until now it went by this machine's own clock.
        self._dated = request.start, now

    def follow(self, award: Award | None) -> None:
        if award is None:
            self._is_on, self._switched_at = False, None
            return
        self._is_running_late = False
        if award.counted:  # A held price says nothing of the limit.
            self._strain = self._strain.after(award.status)
        if (award.quantity > 0) != self._is_on:
            self._is_on, self._switched_at = not self._is_on, award.start

    def amperes(self, award: Award | None, now: float) -> float | None:
        """What to give it, where 0 stops it. None if neither a price nor its needs have a say."""
        if not self.needed_kwh(now):
            self._is_running_late = False
            return None
        dated = self._dated
        when = dated[0] + timedelta(seconds=now - dated[1]) if dated else datetime.now(UTC)
        self._is_running_late |= self._is_late(when, 0, now)
        if self._is_running_late or self.is_urgent(now):
            return self.full_amperes(now)
        if award is None:
            return None
        if award.quantity <= 0 and not self.never_rests(now):
            return 0.0
        least, most = self._range_amperes(now)
        # Rounded down, so that the car draws no more than its award.
        amperes = floor(float(award.quantity) / self._kw_per_ampere(now) + 0.01)
        return self.full_amperes(now) if amperes >= most else float(max(amperes, least))

    def kw_at(self, amperes: float, now: float) -> float:
        return float(min(amperes * self._kw_per_ampere(now), self.charger(now).power_kw.item()))

    def charger(self, now: float) -> Chargers:
        """As the whole amperes that it can give, on the phases that it will use, allow."""
        if not self._has_steps:
            return replace(self._charger, least_kw=self._table.charger_kw)
        least, most = (each * self._kw_per_ampere(now) for each in self._range_amperes(now))
        return replace(self._charger, power_kw=np.array([most]), least_kw=least)

    def is_urgent(self, now: float) -> bool:
        """Whether its owner wants full power at any price."""
        percent = self.readings.number("charge", now)
        if percent is None:
            percent = self.readings.number("percent", now) or 100  # evcc gives 0 if it does not know.
        return percent < self._link.min_percent

    def never_rests(self, now: float) -> bool:
        return False

    def phases(self, now: float) -> tuple[float, float]:
        """The fewest and the most that it may charge on."""
        return self._link.phases, self._link.phases

    def full_amperes(self, now: float) -> float:
        rated = floor(self._table.charger_kw / self._kw_per_ampere(now) + 0.1)  # 11 kW stands for 3 × 16 A.
        return float(max(rated, self._least_amperes(now)))

    def _least_amperes(self, now: float) -> float:
        least = max(self.readings.number(name, now) or 0 for name in ("least_current", "least_setting")) or 6
        if "least_kw" not in self._table.model_fields_set:
            return least
        return max(least, ceil(self._table.least_kw / self._kw_per_ampere(now) - 0.1))

    def _range_amperes(self, now: float) -> tuple[float, float]:
        """What it can be expected to draw."""
        return min(self._least_amperes(now), self.full_amperes(now)), self.full_amperes(now)

    def _kw_per_ampere(self, now: float) -> float:
        return self._link.volts * self.phases(now)[1] / 1000

    def _is_late(self, when: datetime, idle_seconds: float, now: float) -> bool:
        """Whether its deadline would be at risk after that long without charging."""
        fewest, most = self.phases(now)
        sure_kw = _SURE_SHARE * self.charger(now).power_kw.item() * fewest / most
        seconds = self._seconds_left(when, now) - idle_seconds - _MARGIN_SECONDS
        return bool(self.needed_kwh(now) > sure_kw * seconds / 3600)

    def _seconds_left(self, when: datetime, now: float) -> float:
        if (seconds := (self.readings.number("deadline", now) or 0) - when.timestamp()) > 0:
            return seconds
        local = when.astimezone().replace(tzinfo=None)  # Naive, so that a change of the clocks counts.
        leaves = local.replace(hour=0, minute=0, second=0) + timedelta(hours=self._table.departure_hour)
        return (leaves + timedelta(days=leaves <= local)).timestamp() - when.timestamp()

    def _session(self, when: datetime, now: float) -> Sessions:
        since = (when - self._switched_at).total_seconds() if self._switched_at else 0
        return Sessions(
            needed_kwh=np.array([self.needed_kwh(now)]),
            hours_left=np.array([self._seconds_left(when, now) / 3600]),
            is_on=self._is_on,
            seconds_since_switch=since if since > 0 else inf,
        )
