"""Checks each cycle's evidence against documents that the registrar signed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tes_mqtt.crypto.signatures import VerifyKey
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.proofs.evidence import check_evidence
from tes_mqtt.protocol.records import Document, Evidence
from tes_mqtt.protocol.wire.bodies import Verdict
from tes_mqtt.protocol.wire.refusals import Reason, Rejected


class Dossier(NamedTuple):
    market: str
    registrar: VerifyKey
    # In order. A cycle comes after the manifest and the roster under which it ran.
    records: Iterable[Document | Evidence]


class Checked(NamedTuple):
    manifest: int
    cycle: int
    start_ms: int
    verdict: Verdict


class DoesNotHold(Exception):
    """The message names the cycle or document, and the cause."""


def examine(dossier: Dossier) -> Iterator[Checked]:
    manifest: Manifest | None = None
    roster: Roster | None = None
    seen: set[tuple[int, int]] = set()
    for record in dossier.records:
        try:
            if isinstance(record, Document) and record.kind == "manifest":
                manifest = Manifest(record.data, dossier.market, dossier.registrar)
            elif manifest is None or not manifest.rules.proofs:
                raise Rejected(Reason.MALFORMED, "it does not follow the manifest of a market with proofs")
            elif isinstance(record, Document):
                roster = Roster(record.data, manifest)
            elif roster is None or (record.manifest, record.roster) != (manifest.version, roster.version):
                raise Rejected(Reason.MALFORMED, "its manifest or its roster is missing")
            elif (manifest.clock_rollback, record.cycle) in seen:
                raise Rejected(Reason.DUPLICATE, "it is there twice")
            else:
                seen.add((manifest.clock_rollback, record.cycle))
                verdict = check_evidence(record, manifest, roster)
                yield Checked(record.manifest, record.cycle, record.cycle * manifest.rules.cycle_ms, verdict)
        except Rejected as rejected:
            name = (
                f"cycle {record.cycle}" if isinstance(record, Evidence) else f"{record.kind} {record.version}"
            )
            raise DoesNotHold(f"{name} does not hold: {rejected.detail}") from None
