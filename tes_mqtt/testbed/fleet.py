"""Many devices in one process, sharing a blinding table."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from tes_mqtt.crypto.signatures import SigningKey, VerifyKey
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.device.role import Device
from tes_mqtt.protocol.device.shared_table import SharedTable
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.new_market import NewMarket


@dataclass(frozen=True)
class FleetPlan:
    """All that another process needs to run these devices, and no server's key."""

    market: str
    registrar: VerifyKey
    manifest: bytes
    devices: dict[str, tuple[Side, str, SigningKey]] = field(repr=False)
    expected_cycles: int

    @classmethod
    def of(cls, new_market: NewMarket, names: Iterable[str], expected_cycles: int) -> Self:
        manifest, members = new_market.manifest, new_market.roster.members
        devices = {
            name: (members[name].side, members[name].aggregator, new_market.devices[name]) for name in names
        }
        return cls(manifest.market, manifest.registrar, manifest.data, devices, expected_cycles)

    def build(self) -> list[Device]:
        manifest = Manifest(self.manifest, self.market, self.registrar)
        table = SharedTable(len(self.devices) * self.expected_cycles)
        return [
            Device(name, side, aggregator, key, manifest, blinding=table)
            for name, (side, aggregator, key) in self.devices.items()
        ]
