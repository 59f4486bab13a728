"""What a plugged-in car needs, from a charger's readings. No I/O: `now` is monotonic seconds."""

from dataclasses import replace
from datetime import datetime, timedelta
from math import floor

import numpy as np

from tes_mqtt.appliances.ev import CHARGING_EFFICIENCY, Chargers, Sessions
from tes_mqtt.drivers.channels.readings import Readings, Role
from tes_mqtt.drivers.ev.settings import EvChannels, EvTable

AMPERES = (1, 1000)

_PLUGGED_IN = ("true", "1", "on", "yes", "connected")
_OPTIONAL = Role(is_needed=False)
_ROLES = {
    "plug state": Role(channels=("connected",)),
    "mode": Role(),
    "current": Role(AMPERES, "A"),
    # A charger knows these only while a car is there.
    "energy need": Role((0, 2000), "kWh", is_measured=True, is_needed=False, channels=("needed",)),
    "charge": Role((0, 100), "%", is_measured=True, is_needed=False),
    "deadline": _OPTIONAL._replace(ends=(1e9, 1e10)),
    "active_phases": _OPTIONAL._replace(ends=(1, 3)),
    "least_current": _OPTIONAL._replace(ends=AMPERES),
}


class Car:
    def __init__(self, table: EvTable, link: EvChannels) -> None:
        self.readings = Readings(link, _ROLES)
        self._table, self._link, self._charger = table, link, table.charger()

    def is_plugged_in(self, now: float) -> bool:
        return self.readings.word("plug state", now) in _PLUGGED_IN

    def lack(self, now: float) -> str | None:
        if (lack := self.readings.first_lack(now)) or not self.is_plugged_in(now):
            return lack
        return self.readings.lack("charge" if self._link.charge else "energy need", now)

    def needed_kwh(self, now: float) -> float:
        """0 if the car is away, or the need is not known."""
        if self.lack(now) or not self.is_plugged_in(now):
            return 0
        if (percent := self.readings.number("charge", now) if self._link.charge else None) is not None:
            return (
                max(self._link.full_percent - percent, 0)
                / 100
                * self._table.battery_kwh
                / CHARGING_EFFICIENCY
            )
        return self.readings.number("energy need", now) or 0

    def session(self, when: datetime, now: float) -> Sessions:
        seconds_left = (self.readings.number("deadline", now) or 0) - when.timestamp()
        if seconds_left <= 0:
            local = when.astimezone().replace(tzinfo=None)  # Naive, so that a change of the clocks counts.
            leaves = local.replace(hour=0, minute=0, second=0) + timedelta(hours=self._table.departure_hour)
            seconds_left = (leaves + timedelta(days=leaves <= local)).timestamp() - when.timestamp()
        return Sessions(
            needed_kwh=np.array([self.needed_kwh(now)]), hours_left=np.array([seconds_left / 3600])
        )

    def charger(self, most_amperes: float | None, now: float) -> Chargers:
        """As the whole amperes that it can give, on the phases in use, allow."""
        least, most = (each * self._kw_per_ampere(now) for each in self.range_amperes(most_amperes, now))
        return replace(self._charger, power_kw=np.array([most]), least_kw=least)

    def range_amperes(self, most_amperes: float | None, now: float) -> tuple[float, float]:
        least = self.readings.number("least_current", now) or 6
        rated = floor(self._table.charger_kw / self._kw_per_ampere(now) + 0.1)  # 11 kW stands for 3 × 16 A.
        return least, max(least, min(rated, most_amperes or rated))

    def amperes(self, kw: float, most_amperes: float | None, now: float) -> float:
        """Rounded down, so that the car draws no more than its award. 0 stops it."""
        least, most = self.range_amperes(most_amperes, now)
        return float(min(max(floor(kw / self._kw_per_ampere(now) + 0.01), least), most)) if kw > 0 else 0.0

    def _kw_per_ampere(self, now: float) -> float:
        return self._link.volts * (self.readings.number("active_phases", now) or self._link.phases) / 1000
