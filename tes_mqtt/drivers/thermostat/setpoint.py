"""One setpoint of a thermostat, which prices move around the owner's own value."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.drivers.channels.borrowed_setting import BorrowedSetting, Owed, Store
from tes_mqtt.drivers.channels.owed_file import OwedFile
from tes_mqtt.drivers.thermostat.dial import Dial, roundings_f


class Setpoint(BorrowedSetting[float]):
    def __init__(self, ramp: Ramp, dial: Dial, store: Store[float], override_seconds: float) -> None:
        super().__init__(store, override_seconds, partial(roundings_f, dial.unit))
        self.heats = ramp.heats
        self.role = "heating setpoint" if ramp.heats else "cooling setpoint"
        self.preferred_f: float = ramp.preferred_f.item()
        self._ramp, self._dial = ramp, dial
        self._wanted: tuple[tuple[float, float], float] | None = None

    def ramp(self, now: float) -> Ramp:
        """What to bid from. It is flat while prices must leave the setpoint alone."""
        owner_f = self.shown if self.is_given_back else self.owner  # A report may not be judged yet.
        ramp = self._around(owner_f or self.preferred_f)
        is_flat = self.is_overridden(now)
        return replace(ramp, max_above_f=np.zeros(1), max_below_f=np.zeros(1)) if is_flat else ramp

    def wanted_f(self, price: float) -> float | None:
        """Rounded towards the owner's setpoint, so that it never passes a limit."""
        if (owner_f := self.owner) is None:
            return None
        if self._wanted is None or self._wanted[0] != (price, owner_f):  # Asked every second.
            exact_f = self._around(owner_f).setpoints_f(price).item()
            if exact_f >= owner_f:
                self._wanted = (price, owner_f), max(self._dial.at_or_below_f(exact_f), owner_f)
            else:
                self._wanted = (price, owner_f), min(self._dial.at_or_above_f(exact_f), owner_f)
        return self._wanted[1]

    def _around(self, owner_f: float) -> Ramp:
        """The profile's ramp, moved to the owner's setpoint and cut off at the profile's limits."""
        ramp, shift_f = self._ramp, owner_f - self.preferred_f
        return replace(
            ramp,
            preferred_f=ramp.preferred_f + shift_f,
            max_above_f=np.minimum(np.maximum(ramp.max_above_f - shift_f, 0), ramp.max_above_f),
            max_below_f=np.minimum(np.maximum(ramp.max_below_f + shift_f, 0), ramp.max_below_f),
        )


def setpoint_file(path: Path, ramp: Ramp, dial: Dial, ends_f: tuple[float, float]) -> OwedFile[float]:
    def all_that_prices_could_have_set() -> Owed[float]:
        preferred_f = ramp.preferred_f.item()
        reach_f = preferred_f - ramp.max_below_f.item(), preferred_f + ramp.max_above_f.item()
        return Owed(preferred_f, (preferred_f, *dial.steps_f(*reach_f)))

    valid = Annotated[float, Field(ge=round(ends_f[0], 3), le=round(ends_f[1], 3))]
    return OwedFile(path, valid, "_f", all_that_prices_could_have_set)
