"""Where a device's blinding comes from: work of its own, or one table for all the devices of a process."""

from collections.abc import Callable

from tes_mqtt.crypto.blinding import Encryptor, FullBlinding, TableBlinding
from tes_mqtt.crypto.proofs.bids import BidProver
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest

_MOST_PREPARED_BIDS = 64


class Provers(dict[Side, BidProver]):
    """With proofs, these do the encrypting too."""

    devices = 0  # That share them.

    def prepare(self, side: Side) -> bool:
        """Towards a bid for each device, so that a lab's bids do not all wait for their masks at the gate."""
        return self[side].prepare(min(max(self.devices, 1), _MOST_PREPARED_BIDS))


Blinder = Encryptor | Provers
Blinding = Callable[[Manifest], Blinder]


def full_blinding(manifest: Manifest) -> Blinder:
    return _provers(manifest, None) or FullBlinding(manifest.paillier)


class SharedTable:
    """Pass it to each `Device` as its `blinding`."""

    def __init__(self, expected_bids: int) -> None:
        self._expected_bids = expected_bids
        self._tables: dict[bytes, Blinder] = {}

    def __call__(self, manifest: Manifest) -> Blinder:
        proofs = manifest.body.proofs
        base = proofs.blinding_base if proofs else manifest.body.coordinator.table_base
        if base not in self._tables:
            uses, number = (
                self._expected_bids * max(map(manifest.ciphertexts_per_cycle, Side)),
                int.from_bytes(base),
            )
            self._tables = {
                base: _provers(manifest, number) or TableBlinding(manifest.paillier, number, uses)
            }
        if isinstance(blinder := self._tables[base], Provers):
            blinder.devices += 1
        return blinder


def _provers(manifest: Manifest, base: int | None) -> Provers:
    return Provers({side: BidProver(layout, base) for side, layout in manifest.layouts.items()})
