"""One blinding table for all the devices of a process."""

from tes_mqtt.crypto.blinding import TableBlinding
from tes_mqtt.protocol.documents.manifest import Manifest


class SharedTable:
    """Pass it to each `Device` as its `blinding`."""

    def __init__(self, expected_bids: int) -> None:
        self._expected_bids = expected_bids
        self._tables: dict[bytes, TableBlinding] = {}

    def __call__(self, manifest: Manifest) -> TableBlinding:
        base = manifest.body.coordinator.table_base
        if base not in self._tables:
            uses = self._expected_bids * max(map(manifest.ciphertexts_per_cycle, manifest.packing))
            self._tables = {base: TableBlinding(manifest.paillier, int.from_bytes(base), uses)}
        return self._tables[base]
