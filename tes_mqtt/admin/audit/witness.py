"""Holds evidence against what one participant knows: its registrar and, for a device, the prices it took."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from tes_mqtt.admin.audit.examination import Checked, DoesNotHold, Dossier
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.wire.bodies import Price, Verdict
from tes_mqtt.protocol.wire.envelope import read_envelope
from tes_mqtt.protocol.wire.refusals import Rejected
from tes_mqtt.storage.folder import LEDGER_FILE, Folder
from tes_mqtt.storage.ledger_reader import LedgerReader


def witnessed(dossier: Dossier, cycles: Iterable[Checked], path: Path) -> Iterator[Checked]:
    """Two servers together could keep true evidence and send a home another price."""
    folder = Folder(path)
    known = folder.manifest()
    if (dossier.market, dossier.registrar) != (known.market, known.registrar):
        raise DoesNotHold(f"the evidence is not of the market to which {path} belongs")
    taken, name, covered = _verdicts_taken(folder), folder.settings.name, []
    for each in cycles:
        covered.append((each.manifest, each.cycle))
        if taken.pop(covered[-1], each.verdict) != each.verdict:
            raise DoesNotHold(f"cycle {each.cycle} does not hold: {name} was sent another verdict")
        yield each
    first, last = min(covered, default=(0, 0)), max(covered, default=(0, 0))
    if left_out := [at[1] for at in taken if first < at < last]:
        raise DoesNotHold(f"cycle {left_out[0]} does not hold: {name} took a price that has no evidence")


def _verdicts_taken(folder: Folder) -> dict[tuple[int, int], Verdict]:
    """By manifest and cycle."""
    taken = {}
    with LedgerReader(folder.path / LEDGER_FILE) as ledger:
        for receipt in ledger.receipts():
            try:
                if data := Price.read(read_envelope(receipt.data, len(receipt.data)).body).verdict:
                    taken[receipt.manifest, receipt.cycle] = Verdict.read(read_envelope(data, len(data)).body)
            except Rejected:
                raise UserError(
                    f"{folder.path / LEDGER_FILE}: the price of cycle {receipt.cycle} is damaged"
                ) from None
    return taken
