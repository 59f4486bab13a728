"""The table of a real car, and a charger that takes a current or a switch. No I/O."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from tes_mqtt.appliances.arrays import Floats
from tes_mqtt.appliances.ev import EvSettings
from tes_mqtt.drivers.car import AMPERES, Car, EvChannels
from tes_mqtt.drivers.channels.bidder import ChannelTable
from tes_mqtt.drivers.channels.control import Control, OwedFile
from tes_mqtt.drivers.channels.standing_order import OrderControl
from tes_mqtt.drivers.driver import Lever
from tes_mqtt.drivers.evcc import EvccControl
from tes_mqtt.market.bidding import Award, BidRequest


class EvTable(ChannelTable, EvSettings):
    NAME = "the charger"
    CAN_WAIT = True

    channels: EvChannels | None = Field(None, description="The topics of the charger, if it is a real one.")

    def control(self, link: EvChannels, folder: Path) -> Control:
        if not link.convention:
            return CurrentControl(self, link)
        word = Annotated[str, Field(min_length=1, max_length=64)]
        amperes = Annotated[float, Field(ge=AMPERES[0], le=AMPERES[1])]
        modes = OwedFile[str](folder / "owner-charging-mode.json", word, "", lambda: None)
        currents = OwedFile[float](folder / "owner-charging-current.json", amperes, "_a", lambda: None)
        control = EvccControl(self, link, modes, currents)
        control.files = [modes, currents]
        return control


class CurrentControl(OrderControl):
    """A charger that stops at a current of 0, or at its switch. Its safe state is to charge at full power."""

    lever = Lever.PUT_OFF

    def __init__(self, table: EvTable, link: EvChannels) -> None:
        self._car = Car(table, link, {})
        super().__init__(self._car.readings, link, self._car.full_amperes(0))

    def lack(self, now: float) -> str | None:
        return self._car.lack(now)

    def follow(self, award: Award | None) -> None:
        super().follow(award)
        self._car.follow(award)

    def curve_kw(self, request: BidRequest, now: float) -> Floats:
        self._car.note_date(request, now)
        if self._car.needed_kwh(now):
            return self._car.curve_kw(request, now)
        return np.full(len(request.prices), max(self.readings.number("power", now) or 0, 0))

    def wanted(self, award: Award | None, now: float) -> float | None:
        car = self._car
        if car.needed_kwh(now):
            amperes = car.amperes(award, now)
            self.told_kw = car.kw_at(car.full_amperes(now) if amperes is None else amperes, now)
            return amperes
        return None

    def wanted_without_a_price(self, now: float) -> float | None:
        return self.wanted(None, now)
