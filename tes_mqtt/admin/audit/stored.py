"""The evidence in a server's ledger."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from tes_mqtt.admin.audit.examination import Dossier
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.records import Document, Evidence
from tes_mqtt.protocol.wire.stamp import COORDINATOR
from tes_mqtt.storage.folder import LEDGER_FILE, SETTINGS_FILE, Folder
from tes_mqtt.storage.ledger_reader import LedgerReader


@contextmanager
def stored_dossier(path: Path) -> Iterator[Dossier]:
    """A market's folder stands for its coordinator's."""
    is_market = not (path / SETTINGS_FILE).exists() and (path / COORDINATOR / SETTINGS_FILE).exists()
    folder = Folder(path / COORDINATOR if is_market else path)
    manifest = folder.manifest()
    if not manifest.rules.proofs:
        raise UserError(f"the market {manifest.market} was made without --proofs, so it has nothing to audit")
    if folder.settings.name not in (COORDINATOR, manifest.body.root):
        raise UserError(
            f"{folder.settings.name} keeps no evidence; give the coordinator's folder, or the root's"
        )
    with LedgerReader(folder.path / LEDGER_FILE) as ledger:
        ledger.freeze()
        yield Dossier(manifest.market, manifest.registrar, _records(ledger))


def _records(ledger: LedgerReader) -> Iterator[Document | Evidence]:
    given: dict[str, int] = {}
    for evidence in ledger.evidence():
        needed: dict[Literal["manifest", "roster"], int] = {
            "manifest": evidence.manifest,
            "roster": evidence.roster,
        }
        for kind, version in needed.items():
            if given.get(kind) != version and (data := ledger.document(kind, version)):
                given[kind] = version
                yield Document(kind=kind, version=version, data=data)
        yield evidence
