"""Many devices in one process, sharing a blinding table."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from tes_mqtt.crypto.signatures import SigningKey, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.device import Device
from tes_mqtt.protocol.founding import Founding
from tes_mqtt.protocol.manifest import Manifest
from tes_mqtt.protocol.shared_table import SharedTable


@dataclass(frozen=True)
class FleetPlan:
    """All that another process needs to run these devices, and no server's key."""

    market: str
    registrar: VerifyKey
    manifest: bytes
    devices: dict[str, tuple[Side, str, SigningKey]] = field(repr=False)
    expected_cycles: int

    @classmethod
    def of(cls, founding: Founding, names: Iterable[str], expected_cycles: int) -> Self:
        manifest, members = founding.manifest, founding.roster.members
        devices = {
            name: (members[name].side, members[name].aggregator, founding.devices[name]) for name in names
        }
        return cls(manifest.market, manifest.registrar, manifest.data, devices, expected_cycles)

    def build(self) -> list[Device]:
        manifest = Manifest(self.manifest, self.market, self.registrar)
        table = SharedTable(len(self.devices) * self.expected_cycles)
        return [
            Device(name, side, aggregator, key, manifest, blinding=table)
            for name, (side, aggregator, key) in self.devices.items()
        ]
