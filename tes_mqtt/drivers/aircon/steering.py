"""Decides a thermostat's setpoint, and tells ours from the owner's. No I/O: `now` is monotonic seconds."""

from dataclasses import dataclass, field, replace
from math import ceil, floor, inf

import numpy as np

from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.drivers.aircon.conventions import Dialect
from tes_mqtt.drivers.aircon.room import INDOOR_RANGE_F, Compressor, Outlook, Room, is_within, measured_state
from tes_mqtt.drivers.aircon.settings import OUTDOOR_RANGE_F, AirConditionerSettings, ThermostatSettings
from tes_mqtt.protocol.effects import Message

_SAME_F = 0.1
_ROUNDING_F = 1.0  # The most that a thermostat with coarser steps moves our value.
_ECHO_SECONDS = 20
_RETRY_SECONDS = 120
_REMEMBERED_COMMANDS = 8
_NO_VALUE = ("", "none", "unknown", "unavailable")


@dataclass(frozen=True)
class Loan:
    """The owner's setpoint while one of ours may be on the thermostat. It has to outlive a crash."""

    owner_f: float = field(repr=False)
    ours_f: tuple[float, ...] = field(repr=False)

    def is_ours(self, setpoint_f: float) -> bool:
        return not _same(setpoint_f, self.owner_f) and any(_same(setpoint_f, each) for each in self.ours_f)


class Steering:
    def __init__(
        self, profile: AirConditionerSettings, link: ThermostatSettings, loan: Loan | None, now: float
    ) -> None:
        self.dialect = Dialect(link, profile.unit)
        self.price: float | None = None
        self._house, self._link = profile.house(), link
        self._room, self._compressor = Room(self._house, link.stale_seconds), Compressor(self._house, now)
        self._assumed_outdoor_f = profile.outdoor_f
        self._outdoor: tuple[float, float] | None = None  # With the time that it was heard.
        self._reports_setpoint = "setpoint" in self.dialect.channels
        self._reports_action = False
        self._mode = None if "mode" in self.dialect.channels else "cool"
        self._is_cooling_setpoint = self._mode == "cool"  # When heating, the same topic means another thing.
        self._early_setpoint_f: float | None = None  # Heard before the mode.
        self._old_loan = loan
        self._owner_f: float | None = None
        self._reported_f = self._commanded_f = self._house.ramp.preferred_f.item()
        self._unconfirmed_f: list[float] = []
        self._sent_at = self._override_until = -inf
        self._raised_at = self._lowered_at = now  # A run that has just ended may have done either.
        if not self._reports_setpoint:
            self._owner_f = self._commanded_f
            self._commanded_f = loan.ours_f[-1] if loan else self._commanded_f

    @property
    def loan(self) -> Loan | None:
        if self._owner_f is None:
            return self._old_loan
        if _same(self._commanded_f, self._owner_f) and not self._unconfirmed_f:
            return None
        return Loan(self._owner_f, (self._reported_f, *self._unconfirmed_f, self._commanded_f))

    def hear(self, message: Message, now: float) -> None:
        for role, text in self.dialect.read(message):
            degrees_f = self.dialect.degrees_f(text)
            if role == "mode":
                self._hear_mode(text, now)
            elif role == "action" and text not in _NO_VALUE:
                self._reports_action = True
                self._compressor.record(text in ("cool", "cooling"), now)
            elif role == "setpoint" and degrees_f is not None and is_within(degrees_f, INDOOR_RANGE_F):
                if message.retained and self._contradicts_loan(degrees_f):
                    # After a power cut the broker's store is behind. Only a live report can settle it.
                    self._old_loan, self._owner_f, self._unconfirmed_f = self.loan, None, []
                else:
                    self._hear_setpoint(degrees_f, now)
            elif message.retained:
                continue  # A stored measurement may be months old.
            elif role == "temperature":
                self._room.record(degrees_f, now)
            elif role == "outdoor" and degrees_f is not None and is_within(degrees_f, OUTDOOR_RANGE_F):
                self._outdoor = degrees_f, now

    def reconnected(self) -> None:
        """Whatever is still unconfirmed may have been lost with the connection."""
        self._sent_at = -inf

    def missing(self, now: float) -> str | None:
        """The role without which there is no bid."""
        if self._mode is None:
            return "mode"
        if self._mode == "cool" and self._owner_f is None:
            return "setpoint"
        return "temperature" if self._room.air_f(now) is None else None

    def outlook(self, now: float) -> Outlook | None:
        state = measured_state(self._room, self._compressor, now)
        if state is None or self.missing(now):
            return None
        house = replace(self._house, ramp=self._ramp(now))
        if self._mode != "cool":
            house, state = replace(house, min_off_seconds=inf), replace(state, running=np.array([False]))
        if self._outdoor and now - self._outdoor[1] <= self._link.stale_seconds:
            return Outlook(house, state, self._outdoor[0])
        return Outlook(house, state, self._assumed_outdoor_f)

    def decide(self, now: float) -> float | None:
        """The setpoint to send now, if any."""
        if self._owner_f is None or not self._is_cooling_setpoint:
            return None
        air_f, compressor = self._room.air_f(now), self._compressor
        if not self._reports_action and air_f is not None:
            compressor.record(self._mode == "cool" and compressor.is_wanted(air_f, self._commanded_f), now)
        target_f = self._owner_f
        if self.price is not None and air_f is not None and self._mode == "cool":
            target_f = self._on_a_step(self._ramp(now), self.price)
        if not _same(target_f, self._commanded_f):
            return None if self._could_short_cycle(target_f, now) else self._send(target_f, now)
        if self._unconfirmed_f and now - self._sent_at >= _RETRY_SECONDS:
            if not _same(target_f, self._reported_f):
                return self._send(target_f, now)
            self._unconfirmed_f.clear()  # Lost, and no longer wanted.
        return None

    def hand_back(self, now: float) -> float | None:
        """The owner's setpoint, if it has to be sent before leaving."""
        if self._owner_f is None or not self._is_cooling_setpoint or self.loan is None:
            return None
        return self._send(self._owner_f, now)

    def _contradicts_loan(self, setpoint_f: float) -> bool:
        return self.loan is not None and not self.loan.is_ours(setpoint_f)

    def _hear_mode(self, text: str, now: float) -> None:
        self._mode = None if text in _NO_VALUE else text
        if self._mode is None:
            return
        if self._mode != "off":
            self._is_cooling_setpoint = self._mode == "cool"
        early_f, self._early_setpoint_f = self._early_setpoint_f, None
        if early_f is not None:
            self._hear_setpoint(early_f, now)

    def _hear_setpoint(self, reported_f: float, now: float) -> None:
        if self._mode is None:
            self._early_setpoint_f = reported_f
        elif not self._is_cooling_setpoint:
            return
        elif self._owner_f is None:
            loan = self._old_loan
            self._owner_f = loan.owner_f if loan and loan.is_ours(reported_f) else reported_f
            self._reported_f = self._commanded_f = reported_f
        elif not _same(reported_f, self._reported_f):
            self._hear_change(reported_f, now)

    def _hear_change(self, reported_f: float, now: float) -> None:
        echoed = self._echoed(reported_f, now)
        if echoed is None:
            self._note_move(self._reported_f, reported_f, now)
            self._owner_f = self._commanded_f = reported_f
            self._override_until = now + self._link.override_seconds
        else:
            # The command may have landed on top of a change by the owner, which is then sent again.
            self._commanded_f = self._unconfirmed_f[-1]
            del self._unconfirmed_f[: echoed + 1]
        self._reported_f = reported_f

    def _echoed(self, reported_f: float, now: float) -> int | None:
        """Which of our commands this report answers."""
        for index, command_f in enumerate(self._unconfirmed_f):
            if _same(reported_f, command_f):
                return index
        if self._unconfirmed_f and now - self._sent_at < _ECHO_SECONDS:
            # A thermostat rounds and clamps. Taking that for the owner would let the setpoint creep.
            command_f = self._unconfirmed_f[-1]
            low_f, high_f = sorted((self._reported_f, command_f))
            if low_f < reported_f < high_f or abs(reported_f - command_f) <= _ROUNDING_F:
                return len(self._unconfirmed_f) - 1
        return None

    def _ramp(self, now: float) -> Ramp:
        """The profile's ramp around the owner's present setpoint, cut off at the profile's limits."""
        ramp = self._house.ramp
        shift_f = 0.0 if self._owner_f is None else self._owner_f - ramp.preferred_f.item()
        share = 0 if now < self._override_until else 1
        return replace(
            ramp,
            preferred_f=ramp.preferred_f + shift_f,
            max_above_f=share * np.clip(ramp.max_above_f - shift_f, 0, ramp.max_above_f),
            max_below_f=share * np.clip(ramp.max_below_f + shift_f, 0, ramp.max_below_f),
        )

    def _on_a_step(self, ramp: Ramp, price: float) -> float:
        """Rounded towards the owner's setpoint, so that it never passes a limit."""
        owner_f, wanted_f = float(ramp.preferred_f[0]), float(ramp.setpoints_f(price)[0])
        zero_f, step_f = self.dialect.zero_f, self.dialect.step_f
        steps = round((wanted_f - zero_f) / step_f, 6)
        if wanted_f >= owner_f:
            return max(zero_f + floor(steps) * step_f, owner_f)
        return min(zero_f + ceil(steps) * step_f, owner_f)

    def _could_short_cycle(self, target_f: float, now: float) -> bool:
        """Raising a setpoint can stop the compressor, and lowering one can start it."""
        compressor, house = self._compressor, self._house
        if target_f > self._commanded_f:
            is_held = compressor.running and compressor.is_held(now)
            return is_held or now - self._lowered_at < house.min_on_seconds
        is_held = not compressor.running and compressor.is_held(now)
        return is_held or now - self._raised_at < house.min_off_seconds

    def _send(self, setpoint_f: float, now: float) -> float:
        self._note_move(self._commanded_f, setpoint_f, now)
        self._commanded_f, self._sent_at = setpoint_f, now
        if self._reports_setpoint and self._unconfirmed_f[-1:] != [setpoint_f]:
            self._unconfirmed_f = [*self._unconfirmed_f, setpoint_f][-_REMEMBERED_COMMANDS:]
        return setpoint_f

    def _note_move(self, before_f: float, after_f: float, now: float) -> None:
        if after_f > before_f:
            self._raised_at = now
        elif after_f < before_f:
            self._lowered_at = now


def _same(first_f: float, second_f: float) -> bool:
    return abs(first_f - second_f) < _SAME_F
