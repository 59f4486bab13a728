"""Moves a thermostat's setpoints with the price, as far as its mode allows. No I/O."""

import json
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

from tes_mqtt.drivers.channels import payloads
from tes_mqtt.drivers.channels.borrowed_setting import Access
from tes_mqtt.drivers.channels.control import Control
from tes_mqtt.drivers.channels.readings import Readings, Role
from tes_mqtt.drivers.thermostat.dial import Dial
from tes_mqtt.drivers.thermostat.setpoint import Setpoint
from tes_mqtt.drivers.thermostat.settings import ThermostatSettings
from tes_mqtt.market.bounded_bidder import Finding
from tes_mqtt.protocol.effects import Message, Publish


class Steering(Control):
    """A subclass knows what the thermostat heats or cools."""

    def __init__(
        self,
        link: ThermostatSettings,
        dial: Dial,
        setpoints: Sequence[Setpoint],
        ends_f: tuple[float, float],
        more_roles: dict[str, Role],
    ) -> None:
        self.dial, self.setpoints, self._link = dial, setpoints, link
        degrees = Role((dial.from_f(ends_f[0]), dial.from_f(ends_f[1])), f"°{dial.unit}")
        roles = {"mode": Role()}
        for each in setpoints:
            own = () if link.setpoint else (each.role.replace(" ", "_"),)
            roles[each.role] = degrees._replace(channels=("setpoint", *own))
        roles["temperature"] = degrees._replace(is_measured=True)
        self.readings = Readings(link, roles | more_roles)
        for each in setpoints:
            if each.role not in self.readings.roles:
                each.assume(each.preferred_f)

    @abstractmethod
    def access(self, setpoint: Setpoint, mode: str) -> Access: ...

    def mode(self, now: float) -> str | None:
        if "mode" in self.readings.roles:
            return self.readings.word("mode", now)
        return ("heat" if self.setpoints[0].heats else "cool") if self.readings.is_reachable else None

    def steered(self, now: float) -> Setpoint | None:
        """The one that prices move in the present mode."""
        mode = self.mode(now)
        return next(
            (each for each in self.setpoints if mode and self.access(each, mode) is Access.STEER), None
        )

    def measured_f(self, role: str, now: float) -> float | None:
        degrees = self.readings.number(role, now)
        return None if degrees is None else self.dial.to_f(degrees)

    def hear(self, message: Message, now: float) -> None:
        heard = self.readings.hear(message, now)
        self._note_mode(now)
        for each in self.setpoints:
            if each.role in heard:
                degrees = self.readings.latest[each.role].value
                setpoint_f = self.dial.to_f(degrees) if isinstance(degrees, float) else None
                each.hear(setpoint_f, now, retained=message.retained)

    def lack(self, now: float) -> str | None:
        steered = self.steered(now)
        roles = ("mode", *((steered.role, "temperature") if steered else ()))
        lacks = (self.readings.lack(role, now) for role in roles if role in self.readings.roles)
        return next(filter(None, lacks), None) or (
            None if self.mode(now) else self.readings.lack("temperature", now)
        )

    def questions(self) -> list[Publish]:
        base, channels = self._link.base, self.readings.source.channels
        if self._link.convention == "home_assistant":
            return [Publish(f"{base}/get", b"")]
        if self._link.convention != "zigbee2mqtt":
            return []
        asked = (channels[role.channels[0]] for role in self.readings.roles.values() if role.is_needed)
        return [
            Publish(f"{base}/get", json.dumps({channel.key: ""}).encode())
            for channel in asked
            if channel.topic == base and channel.key
        ]

    def advice(self, now: float) -> list[Finding]:
        if self.mode(now) is None or self.steered(now):
            return []
        return [
            (False, f"prices change nothing in the mode on {self.readings.topic('mode')}; see the manual")
        ]

    def decide(self, now: float) -> list[Publish]:
        self._note_mode(now)
        is_heard = self.readings.number("temperature", now) is not None
        commands = []
        for each in self.setpoints:
            if not is_heard:
                each.doubt_silence(now)
            wanted_f = self._wanted_f(each, float(self.award.price), now) if self.award and is_heard else None
            commands += self._command(
                each, each.decide(wanted_f, now, partial(self._may_send, each, now)), now
            )
            if each.is_ignored:
                self.readings.expect_an_answer(now)
        return commands

    def leave(self, now: float) -> list[Publish]:
        self._note_mode(now)
        return [sent for each in self.setpoints for sent in self._command(each, each.give_back(now), now)]

    @property
    def has_left(self) -> bool:
        return all(each.is_given_back for each in self.setpoints)

    def _wanted_f(self, setpoint: Setpoint, price: float, now: float) -> float | None:
        return setpoint.wanted_f(price)

    def _may_send(self, setpoint: Setpoint, now: float, setpoint_f: float) -> bool:
        return True

    def _note_mode(self, now: float) -> None:
        mode = self.mode(now)
        for each in self.setpoints:
            each.enter(mode, self.access(each, mode) if mode else Access.NONE, now)

    def _command(self, setpoint: Setpoint, setpoint_f: float | None, now: float) -> list[Publish]:
        if setpoint_f is None:
            return []
        channels, reading = self.readings.source.channels, self.readings.latest.get(setpoint.role)
        if reading is None:
            setpoint.hear(setpoint_f, now)  # It reports no setpoint, so it is taken to have obeyed.
        beside_the_report = channels.get(reading.channel.replace("setpoint", "command")) if reading else None
        own = setpoint.role.replace(" setpoint", "_command")
        channel = self._link.command or beside_the_report or channels[own]
        return [payloads.command(channel, self.dial.from_f(setpoint_f))]
