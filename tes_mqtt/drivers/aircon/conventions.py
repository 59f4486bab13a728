"""The topics and payloads of a thermostat on the home's own broker."""

import json
from collections.abc import Iterator
from contextlib import suppress

from tes_mqtt.drivers.aircon.settings import Channel, ThermostatSettings, Unit, from_fahrenheit, to_fahrenheit
from tes_mqtt.protocol.effects import Message, Publish

# For each role, what follows the thermostat's topic, and the JSON key. The mode comes first, because it
# decides what a setpoint means.
_CONVENTIONS: dict[str | None, dict[str, tuple[str, str | None]]] = {
    None: {},
    "home_assistant": {
        "mode": ("/state", None),
        "setpoint": ("/temperature", None),
        "action": ("/hvac_action", None),
        "temperature": ("/current_temperature", None),
        "command": ("/set_temperature", None),
    },
    "esphome": {
        "mode": ("/mode/state", None),
        "setpoint": ("/target_temperature/state", None),
        "action": ("/action/state", None),
        "temperature": ("/current_temperature/state", None),
        "command": ("/target_temperature/command", None),
    },
    "zigbee2mqtt": {
        "mode": ("", "system_mode"),
        "setpoint": ("", "occupied_cooling_setpoint"),
        "action": ("", "running_state"),
        "temperature": ("", "local_temperature"),
        "command": ("/set", "occupied_cooling_setpoint"),
    },
}
_ROLES = ("mode", "setpoint", "action", "temperature", "outdoor", "command")
_MAX_PAYLOAD_BYTES = 65_536


class Dialect:
    def __init__(self, settings: ThermostatSettings, profile_unit: Unit) -> None:
        self._base = (settings.topic or "").rstrip("/")
        self._can_ask = settings.convention == "zigbee2mqtt"
        usual = {
            role: Channel(topic=self._base + suffix, key=key)
            for role, (suffix, key) in _CONVENTIONS[settings.convention].items()
        }
        self.channels: dict[str, Channel] = {
            role: channel for role in _ROLES if (channel := getattr(settings, role) or usual.get(role))
        }
        self._command = self.channels.pop("command")
        # These two speak °C on the wire, whatever the thermostat displays.
        always_celsius = settings.convention in ("esphome", "zigbee2mqtt")
        self.unit: Unit = settings.unit or ("C" if always_celsius else profile_unit)
        step = settings.step or (0.5 if self.unit == "C" else 1.0)
        self.step_f = step * 1.8 if self.unit == "C" else step
        self.zero_f = to_fahrenheit(0, self.unit)

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(channel.topic for channel in self.channels.values()))

    def read(self, message: Message) -> Iterator[tuple[str, str]]:
        """Each role that the message speaks of, with its value as lower-case text."""
        text = message.payload[:_MAX_PAYLOAD_BYTES].decode(errors="replace").strip()
        parsed: object = text
        with suppress(ValueError, RecursionError):
            parsed = json.loads(text)
        for role, channel in self.channels.items():
            if channel.topic != message.topic:
                continue
            if channel.key is None:
                yield role, _as_text(parsed)
            elif not isinstance(parsed, dict):
                yield role, ""
            elif channel.key in parsed:
                yield role, _as_text(parsed[channel.key])

    def degrees_f(self, text: str) -> float | None:
        try:
            return to_fahrenheit(float(text), self.unit)
        except ValueError:
            return None

    def command(self, setpoint_f: float) -> Publish:
        """Never retained: the thermostat would obey it again after every reconnection."""
        value = round(from_fahrenheit(setpoint_f, self.unit), 2)
        number = int(value) if value.is_integer() else value
        body = number if self._command.key is None else {self._command.key: number}
        return Publish(self._command.topic, json.dumps(body).encode())

    def questions(self) -> list[Publish]:
        """Zigbee2MQTT retains nothing by default, but answers when it is asked."""
        if not self._can_ask:
            return []
        asked = (self.channels[role] for role in ("mode", "setpoint", "temperature"))
        return [
            Publish(f"{self._base}/get", json.dumps({channel.key: ""}).encode())
            for channel in asked
            if channel.topic == self._base and channel.key
        ]


def _as_text(value: object) -> str:
    return str(value).lower() if isinstance(value, str | int | float) else ""
