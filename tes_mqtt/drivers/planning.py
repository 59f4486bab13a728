"""Planning for real appliances: a plan that no bid waits for, and a tank that learns its household's use."""

import logging
import random
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import datetime
from functools import partial
from math import inf, isnan, nan
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationError

from tes_mqtt.appliances.planner import Forecast, Planner, Store, Worth
from tes_mqtt.appliances.water_heater import LearntUse, WaterHeaters
from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.outlook import SLOTS, half_hour
from tes_mqtt.settings.tomlfile import Settings
from tes_mqtt.storage.files import read_versioned_json, write_file

USE_FILE = "hot-water-use.json"
_DAMAGED_FILE = f"{USE_FILE}.damaged"
_MAX_BYTES = 65_536
_LONGEST_WAIT_SECONDS, _LONGEST_WAIT_CYCLES = 0.5, 0.05
_PLANNING = ThreadPoolExecutor(1, thread_name_prefix="plan")

_log = logging.getLogger(__name__)


class BackgroundPlanner(Planner):
    """Plans on another thread. Until a plan is ready its worths are NaN, which bids as with no outlook."""

    _job: Future[Worth] | None = None

    def worth(self, forecast: Forecast, store: Callable[[], Store]) -> Worth:
        if self._job is None or self._job.done():
            self._job = _PLANNING.submit(super().worth, forecast, store)
            if wait([self._job], min(_LONGEST_WAIT_SECONDS, _LONGEST_WAIT_CYCLES * forecast.seconds)).done:
                return self._job.result()
        return Worth(forecast.worths * nan, np.zeros((1, forecast.worths.size)))


class _StoredUse(Settings):
    version: Literal[1]
    kw: Annotated[list[Annotated[float, Field(ge=-1e4, le=1e4)]], Field(min_length=SLOTS, max_length=SLOTS)]


def _cause(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    return ": ".join(map(str, (*first["loc"], first["msg"])))


class TankPlan:
    """What the taps took is what the element gave, less what the tank gained or lost between two bids."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / USE_FILE
        self._planner, self._seed = BackgroundPlanner(), random.random()
        self._planned: tuple[datetime | None, float] = None, nan  # A cycle's start, and its threshold.
        self._threshold = nan  # Of the award in force.
        self._last_bid: tuple[BidRequest, float] | None = None  # With the water's temperature.
        self._kw_seconds = self._seconds = 0.0  # Of the element, since then.
        self._element: tuple[float, float] | None = None  # Its last power, and when that was.
        self.use, self._is_damaged = LearntUse(), False
        try:
            if self._path.exists():
                stored = read_versioned_json(self._path, _StoredUse, _MAX_BYTES, field="version", newest=1)
                self.use = LearntUse(tuple(stored.kw))
        except (ValueError, OSError) as error:
            self._is_damaged = True
            remedy = f"the tank learns its household's use anew, and will keep this file as {_DAMAGED_FILE}"
            _log.warning("%s cannot be read (%s); %s", self._path, _cause(error), remedy)

    def note_element(self, kw: float, now: float) -> None:
        """Call it at every step."""
        before_kw, since = self._element or (kw, now)
        self._kw_seconds += before_kw * (now - since)
        self._seconds += now - since
        self._element = kw, now

    def planning(self, heater: WaterHeaters, water_f: float, request: BidRequest) -> WaterHeaters:
        """The heater as it bids in this cycle, which is as it was given if the request has no outlook."""
        forecast, plan = Forecast.asked(request), None
        if forecast:
            self._learn(heater, water_f, request)
            use_kw = partial(self.use.expected_kw, request.start)
            plan = heater.planned(np.array([water_f]), use_kw, self._seed, forecast, self._planner)
            self._planned = request.start, plan.item()
        return heater.following(plan)

    def follow(self, award: Award | None) -> None:
        start, threshold = self._planned
        self._threshold = threshold if award and award.counted and award.start == start else nan

    def steering_price(self, price: float) -> float:
        """The price at which the owner's ramp does what the plan does at `price`."""
        return price if isnan(self._threshold) else -inf if price < self._threshold else inf

    def _learn(self, heater: WaterHeaters, water_f: float, request: BidRequest) -> None:
        if self._last_bid and self._last_bid[0].end == request.start and self._seconds:
            last, before_f = self._last_bid
            seconds = (last.end - last.start).total_seconds()
            used_kw = heater.used_kw(before_f, water_f, self._kw_seconds / self._seconds, seconds)
            self.use = self.use.after(last.start, seconds, used_kw)
            if half_hour(last.start) != half_hour(request.start):  # No more often, to spare an SD card.
                self._store()
        self._last_bid, self._kw_seconds, self._seconds = (request, water_f), 0, 0

    def _store(self) -> None:
        stored = _StoredUse(version=1, kw=[round(kw, 4) for kw in self.use.kw])
        if self._is_damaged:  # One slip in an editor must not cost weeks of learning.
            self._is_damaged = False
            with suppress(OSError):
                self._path.replace(self._path.with_name(_DAMAGED_FILE))
        try:
            write_file(self._path, stored.model_dump_json().encode(), private=True, durable=False)
        except UserError as error:
            _log.warning("a restart will lose what the tank has learnt: %s", error)
