"""The messages that Home Assistant reads. No I/O."""

import json
from datetime import date, datetime, time
from fractions import Fraction
from typing import Any

from tes_mqtt.drivers.home_assistant.settings import HomeAssistantSettings
from tes_mqtt.market.bidding import Award
from tes_mqtt.market.clearing import Status
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.storage.totals import text

REPEAT_SECONDS = 60


class Discovery:
    def __init__(self, settings: HomeAssistantSettings, market: str, name: str) -> None:
        self.id = f"tes_{market}_{name}"
        self._settings, self._name = settings, settings.name or name
        self._prefix, self._base = settings.discovery_prefix.rstrip("/"), f"tes-mqtt/{market}/{name}"
        self.status_topic = f"{self._prefix}/status"  # Home Assistant's own.

    def availability(self, *, online: bool) -> Publish:
        return Publish(f"{self._base}/availability", b"online" if online else b"offline", retain=True)

    def config(self) -> Publish:
        currency = self._settings.currency
        sensors: dict[str, dict[str, Any]] = {
            "price": {
                "name": "Price",
                "unit_of_measurement": f"{currency}/kWh",
                "state_class": "measurement",
            },
            "award_kw": {
                "name": "Award",
                "device_class": "power",
                "unit_of_measurement": "kW",
                "state_class": "measurement",
            },
            "status": {"name": "Status", "device_class": "enum", "options": list(Status)},
            "cost_today": {
                "name": "Cost today",
                "device_class": "monetary",
                "unit_of_measurement": currency,
                "state_class": "total",
                "last_reset_value_template": "{{ value_json.midnight }}",
                "suggested_display_precision": 2,
            },
        }
        for key, sensor in sensors.items():
            sensor |= {
                "platform": "sensor",
                "unique_id": f"{self.id}_{key}",
                "value_template": f"{{{{ value_json.{key} }}}}",
                "expire_after": 3 * REPEAT_SECONDS,
            }
        config = {
            "device": {"identifiers": [self.id], "name": self._name, "model": "tes-mqtt device"},
            "origin": {"name": "tes-mqtt"},
            "state_topic": f"{self._base}/state",
            "availability_topic": f"{self._base}/availability",
            "components": sensors,
        }
        return Publish(f"{self._prefix}/device/{self.id}/config", json.dumps(config).encode(), retain=True)

    def state(self, award: Award | None, today: date, cost: Fraction) -> Publish:
        """Not retained, or an old price would look fresh."""
        state = {
            "price": award and plain(award.price),
            "award_kw": award and plain(award.quantity),
            "status": award.status if award else Status.FALLBACK,
            "cost_today": text(cost),
            "midnight": datetime.combine(today, time()).astimezone().isoformat(),
        }
        return Publish(f"{self._base}/state", json.dumps(state).encode())
