"""This device as the thermostat: a DS18B20 for the room and a relay for the call for cooling."""

import logging
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from tes_mqtt.appliances.house.model import Houses
from tes_mqtt.drivers.aircon.ds18b20 import SensorFault, read_f
from tes_mqtt.drivers.aircon.room import Compressor, Outlook, Room, Trouble, measured_state
from tes_mqtt.drivers.aircon.settings import AirConditionerSettings, RelaySettings
from tes_mqtt.errors import UserError
from tes_mqtt.market.bidding import Award, BidRequest
from tes_mqtt.market.bounded_bidder import BoundedBidder, Finding
from tes_mqtt.market.curves import Side

_MISSED_POLLS = 3
_SLOWEST_READ_SECONDS = 3
_TICK_SECONDS = 1

_log = logging.getLogger(__name__)


class RelayControl:
    """Decides whether the relay is closed. No I/O: `now` is in monotonic seconds."""

    def __init__(self, house: Houses, stale_seconds: float, now: float) -> None:
        self._ramp = house.ramp
        self.room = Room(house, stale_seconds)
        self.compressor = Compressor(house, now)
        self.price: float | None = None

    def decide(self, now: float) -> bool:
        if not self.compressor.is_held(now):
            air_f, ramp = self.room.air_f(now), self._ramp
            setpoint_f = ramp.preferred_f if self.price is None else ramp.setpoints_f(self.price)
            wanted = air_f is not None and self.compressor.is_wanted(air_f, setpoint_f.item())
            self.compressor.record(wanted, now)
        return self.compressor.running


class RelayAirConditioner(BoundedBidder):
    side = Side.DEMAND

    def __init__(self, settings: AirConditionerSettings, wiring: RelaySettings, folder: Path) -> None:
        self._house, self._outdoor_f = settings.house(), settings.outdoor_f
        self._wiring, self._folder = wiring, folder
        self._control = self._new_control()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._trouble = Trouble("the sensor reads well again")
        self._switcher: threading.Thread | None = None

    def start(self) -> None:
        gpiozero, wiring = _gpiozero(), self._wiring
        try:
            relay = gpiozero.OutputDevice(wiring.pin, active_high=wiring.active_high, initial_value=False)
        except Exception as error:  # Each pin library has errors of its own.
            raise UserError(f"cannot use GPIO {wiring.pin}: {error}; check pin in [bidder.relay]") from None
        self._control = self._new_control()  # The rest counts from the moment that the relay is open.
        # Two threads, so that a read that hangs cannot leave the relay closed.
        threading.Thread(target=self._keep_reading, name="sensor", daemon=True).start()
        self._switcher = threading.Thread(
            target=self._keep_switching, args=[relay], name="relay", daemon=True
        )
        self._switcher.start()

    def units(self, request: BidRequest) -> list[int] | None:
        with self._lock:
            state = measured_state(self._control.room, self._control.compressor, time.monotonic())
        return Outlook(self._house, state, self._outdoor_f).units(request) if state else None

    def on_price(self, award: Award) -> None:
        with self._lock:
            self._control.price = float(award.price)

    def on_no_price(self) -> None:
        with self._lock:
            self._control.price = None

    def close(self) -> None:
        self._closing.set()
        if self._switcher:
            self._switcher.join()

    def _new_control(self) -> RelayControl:
        stale_seconds = _MISSED_POLLS * self._wiring.poll_seconds + _SLOWEST_READ_SECONDS
        return RelayControl(self._house, stale_seconds, time.monotonic())

    def _keep_reading(self) -> None:
        while not self._closing.is_set():
            try:
                air_f, problem = read_f(self._wiring.sensor, self._folder), None
            except SensorFault as fault:
                air_f, problem = None, f"no bids and no cooling: {fault}"
            with self._lock:
                self._control.room.record(air_f, time.monotonic())
            self._trouble.report(problem)
            self._closing.wait(self._wiring.poll_seconds)

    def _keep_switching(self, relay: Any) -> None:
        try:
            while not self._closing.wait(min(_TICK_SECONDS, self._wiring.poll_seconds)):
                with self._lock:
                    relay.value = self._control.decide(time.monotonic())
        except Exception:
            _log.exception("the relay failed: no bids and no cooling until this device is restarted")
        finally:
            self._closing.set()  # The readings go stale, and the bids end with them.
            relay.off()
            relay.close()


def check_relay(wiring: RelaySettings, folder: Path) -> list[Finding]:
    findings = []
    try:
        read_f(wiring.sensor, folder)
        findings.append((True, "the DS18B20 gives a believable temperature"))
    except SensorFault as fault:
        findings.append((False, str(fault)))
    try:
        _gpiozero()
        findings.append((True, f"the GPIO pins can be reached; GPIO {wiring.pin} was not switched"))
    except UserError as error:
        findings.append((False, str(error)))
    return findings


def _gpiozero() -> Any:
    try:
        import gpiozero
    except ImportError:
        raise UserError("a relay needs gpiozero; install tes-mqtt with its extra, tes-mqtt[gpio]") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # One for each pin library that it tries.
            gpiozero.Device.ensure_pin_factory()
    except Exception as error:
        raise UserError(
            f"cannot reach the GPIO pins ({error}); on a Raspberry Pi, install lgpio and add this user to "
            "the group gpio; elsewhere, GPIOZERO_PIN_FACTORY=mock gives pins to try things on"
        ) from None
    return gpiozero
