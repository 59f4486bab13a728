"""Turns a car's award into commands for its charger. No I/O: `now` is monotonic seconds."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from tes_mqtt.appliances.house.building import Floats
from tes_mqtt.drivers.channels import payloads
from tes_mqtt.drivers.channels.borrowed_setting import Access, BorrowedSetting
from tes_mqtt.drivers.channels.control import Control, prices_of, seconds_of
from tes_mqtt.drivers.channels.owed_file import OwedFile
from tes_mqtt.drivers.channels.standing_order import OrderControl
from tes_mqtt.drivers.ev.car import AMPERES, Car
from tes_mqtt.drivers.ev.settings import EvChannels, EvTable
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.protocol.effects import Message, Publish

_DEADLINE_MARGIN_SECONDS = 900


class CurrentControl(OrderControl):
    """A charger that takes a current, and stops at 0. Its safe state is to charge at full power."""

    def __init__(self, table: EvTable, link: EvChannels) -> None:
        self._car = Car(table, link)
        super().__init__(self._car.readings, self._car.range_amperes(None, 0)[1])

    def lack(self, now: float) -> str | None:
        return self._car.lack(now)

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        return _curve_kw(self._car, None, request, now)

    def wanted(self, award: Award, now: float) -> float | None:
        return self._car.amperes(float(award.quantity), None, now) if self._car.needed_kwh(now) else None


class EvccControl(Control):
    """Borrows a charge point's mode and its greatest current from their owner."""

    def __init__(self, table: EvTable, link: EvChannels, folder: Path) -> None:
        self._car = Car(table, link)
        self.readings = self._car.readings
        word = Annotated[str, Field(min_length=1, max_length=64)]
        amperes = Annotated[float, Field(ge=AMPERES[0], le=AMPERES[1])]
        modes: OwedFile[str] = OwedFile(folder / "owner-charging-mode.json", word, "", lambda: None)
        currents: OwedFile[float] = OwedFile(
            folder / "owner-charging-current.json", amperes, "_a", lambda: None
        )
        self.files = [modes, currents]
        self._mode = BorrowedSetting[str](modes, link.override_seconds, reports_truly=True)
        self._current = BorrowedSetting[float](currents, 0, reports_truly=True)
        self._dated: tuple[datetime, float] | None = None  # The market's time, and `now` at that time.
        self._is_running_late = False

    def hear(self, message: Message, now: float) -> None:
        heard = self.readings.hear(message, now)
        self._note_access(now)
        if "mode" in heard and not isinstance(mode := self.readings.latest["mode"].value, float):
            self._mode.hear(mode, now, retained=message.retained)
        if "current" in heard and not isinstance(amperes := self.readings.latest["current"].value, str):
            self._current.hear(amperes, now, retained=message.retained)

    def lack(self, now: float) -> str | None:
        return self._car.lack(now)

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        self._dated = request.start, now
        kw = _curve_kw(self._car, self._current.owner or self._current.shown, request, now)
        if not self._is_left_to_the_owner(now):
            return kw
        charger = self._car.charger(self._current.owner, now)
        _, most_kw = charger.range_kw(self._car.session(request.start, now), seconds_of(request))
        return np.full_like(kw, most_kw.item() * (self._mode.shown == "now"))

    def decide(self, now: float) -> list[Publish]:
        self._note_access(now)
        if self.readings.word("plug state", now) and not self._car.is_plugged_in(now):
            self._mode.end_override()
        amperes = self._wanted_amperes(now)
        mode = None if amperes is None else "now" if amperes else "off"
        return self._commands(self._current.decide(amperes or None, now), self._mode.decide(mode, now))

    def leave(self, now: float) -> list[Publish]:
        self._note_access(now)
        return self._commands(self._current.give_back(now), self._mode.give_back(now))

    @property
    def has_left(self) -> bool:
        return self._mode.is_given_back and self._current.is_given_back

    def _wanted_amperes(self, now: float) -> float | None:
        """None for the owner's settings."""
        car, most = self._car, self._current.owner
        if not car.needed_kwh(now) or self._is_left_to_the_owner(now):
            self._is_running_late = False
            return None
        if self.award:
            self._is_running_late = False
            return car.amperes(float(self.award.quantity), most, now)
        # The owner's mode may wait for the sun, and know nothing of the profile's departure_hour.
        when = self._dated[0] + timedelta(seconds=now - self._dated[1]) if self._dated else datetime.now(UTC)
        least_kw, _ = car.charger(most, now).range_kw(car.session(when, now), _DEADLINE_MARGIN_SECONDS)
        self._is_running_late |= least_kw.item() > 0
        return car.range_amperes(most, now)[1] if self._is_running_late else None

    def _is_left_to_the_owner(self, now: float) -> bool:
        return (self._mode.owner or self._mode.shown) == "off" or self._mode.is_overridden(now)

    def _note_access(self, now: float) -> None:
        access = Access.STEER if self.readings.is_reachable else Access.NONE
        self._mode.enter(None, access, now)
        self._current.enter(None, access, now)

    def _commands(self, amperes: float | None, mode: str | None) -> list[Publish]:
        channels = self.readings.source.channels
        values = {"command": amperes, "mode_command": mode}
        return [
            payloads.command(channels[name], value) for name, value in values.items() if value is not None
        ]


def _curve_kw(car: Car, most_amperes: float | None, request: BidRequest, now: float) -> Floats:
    prices, session = prices_of(request)[:, np.newaxis], car.session(request.start, now)
    return car.charger(most_amperes, now).kw_at(session, seconds_of(request), prices)[:, 0]
