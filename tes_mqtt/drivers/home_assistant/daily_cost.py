"""What a device's awards have cost today, by this machine's time zone. It agrees with `export`."""

import logging
import time
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Award
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.storage.folder import LEDGER_FILE, Folder
from tes_mqtt.storage.ledger_reader import LedgerReader
from tes_mqtt.storage.statement import read_lines

_LONGEST_DAY_SECONDS = 25 * 3600

_log = logging.getLogger(__name__)


class DailyCost:
    """It starts from the ledger's receipts, so that a restart loses nothing and no second file is written."""

    def __init__(self, folder: Folder) -> None:
        self._sign = -1 if folder.settings.side is Side.SUPPLY else 1
        self._last_start: datetime | None = None
        self._day, self._cost = date.min, Fraction(0)
        self._dated: tuple[datetime, float] | None = None  # The market's time, and time.monotonic() then.
        first = int(time.time() - _LONGEST_DAY_SECONDS) * 1000 // folder.manifest().rules.cycle_ms
        try:
            with LedgerReader(folder.path / LEDGER_FILE) as ledger:
                for line in read_lines(folder, ledger, verify=False, from_cycle=first):
                    self._add(moment(line.decision.start), Fraction(line.amounts["cost"]))
        except UserError as error:
            _log.warning("today's cost in Home Assistant may be too low: %s", error)

    def add(self, award: Award) -> None:
        hours = Fraction((award.end - award.start) // timedelta(milliseconds=1), 3_600_000)
        self._add(award.start, self._sign * Fraction(award.quantity) * Fraction(award.price) * hours)
        self._dated = award.start, time.monotonic()

    def today(self) -> tuple[date, Fraction]:
        """Once a price has come, the market's clock says what day it is: a Pi's own may be wrong."""
        dated = self._dated
        now = dated[0] + timedelta(seconds=time.monotonic() - dated[1]) if dated else datetime.now(UTC)
        day = now.astimezone().date()
        return day, self._cost if day == self._day else Fraction(0)

    def _add(self, start: datetime, cost: Fraction) -> None:
        if start == self._last_start:  # After a restart the price in force comes again.
            return
        day = start.astimezone().date()
        self._cost = cost + (self._cost if day == self._day else 0)
        self._day, self._last_start = day, start
