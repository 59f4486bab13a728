"""A channel's value as it travels: bare, or under a key of a JSON object."""

import json
from contextlib import suppress
from math import isfinite

from tes_mqtt.drivers.channels.settings import Channel
from tes_mqtt.protocol.effects import Publish

_MAX_PAYLOAD_BYTES = 65_536
_MAX_VALUE_CHARACTERS = 64
_NO_VALUE = ("none", "null", "unknown", "unavailable")


def parse(payload: bytes) -> object:
    text = payload[:_MAX_PAYLOAD_BYTES].decode(errors="replace").strip()
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    return text


def pick(parsed: object, key: str | None) -> str | None:
    """The value as lower-case text: empty if it is unusable, and None if the message leaves it out."""
    if key is not None:
        for level in [key] if isinstance(parsed, dict) and key in parsed else key.split("."):
            if not isinstance(parsed, dict):
                return ""
            if level not in parsed:
                return None
            parsed = parsed[level]
    text = str(parsed).lower() if isinstance(parsed, str | int | float) else ""
    return "" if text in _NO_VALUE or len(text) > _MAX_VALUE_CHARACTERS else text


def number(text: str, channel: Channel) -> float | None:
    try:
        value = float(text) * channel.scale
    except ValueError:
        return None
    return value if isfinite(value) else None


def command(channel: Channel, value: float | str) -> Publish:
    """Never retained: the appliance would obey it again after every reconnection."""
    body: object = value
    if not isinstance(value, str):
        rounded = round(value / channel.scale, 2)
        body = int(rounded) if rounded.is_integer() else rounded
    for level in reversed(channel.key.split(".") if channel.key else []):
        body = {level: body}
    return Publish(channel.topic, (body if isinstance(body, str) else json.dumps(body)).encode())
