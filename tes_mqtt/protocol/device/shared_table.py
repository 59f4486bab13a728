"""Where a device's blinding comes from: work of its own, or one table for all the devices of a process."""

from collections.abc import Callable

from tes_mqtt.crypto.blinding import Encryptor, FullBlinding, TableBlinding
from tes_mqtt.crypto.proofs.bids import BidProver
from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.documents.manifest import Manifest

Blinder = Encryptor | dict[Side, BidProver]  # A prover does its own encryption.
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
        return self._tables[base]


def _provers(manifest: Manifest, base: int | None) -> dict[Side, BidProver]:
    return {side: BidProver(layout, base) for side, layout in manifest.layouts.items()}
