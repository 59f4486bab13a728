"""A household's own statement, from the signed prices in its ledger."""

from collections.abc import Iterator
from datetime import date, datetime, tzinfo
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from tes_mqtt.errors import UserError
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import EXACT, plain
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.records import Receipt
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.bodies import Price
from tes_mqtt.protocol.wire.envelope import read_envelope
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind, Stamp
from tes_mqtt.storage.exports import Row
from tes_mqtt.storage.folder import LEDGER_FILE, Folder
from tes_mqtt.storage.ledger_reader import LedgerReader

_DECIMALS = 9


class Line(NamedTuple):
    cycle: int
    start: datetime
    decision: Price
    quantity_kw: str | None  # None if a restart lost the bid, and so the amount.
    energy_kwh: Fraction
    cost: Fraction  # Below zero when the device is paid.


def read_lines(folder: Folder, ledger: LedgerReader, zone: tzinfo, *, verify: bool) -> Iterator[Line]:
    manifests = (
        {version: folder.manifest(data) for version, data in ledger.manifests().items()} if verify else {}
    )
    sign = 1 if folder.settings.side is Side.DEMAND else -1
    for receipt in ledger.receipts():
        try:
            envelope = read_envelope(receipt.data, len(receipt.data))
            if verify:
                manifest = _manifest_for(receipt, envelope.stamp, folder.settings.name, manifests)
                envelope.verify(manifest.body.coordinator.signing.key)
            decision = Price.read(envelope.body)
        except Rejected as rejected:
            cause = f"the price of cycle {receipt.cycle} does not verify: {rejected.detail}"
            raise UserError(f"{folder.path / LEDGER_FILE}: {cause}") from None
        energy = Fraction(receipt.quantity or 0) * Fraction(decision.end - decision.start, 3_600_000)
        cost = sign * energy * Fraction(decision.price or 0)
        yield Line(
            receipt.cycle, moment(decision.start).astimezone(zone), decision, receipt.quantity, energy, cost
        )


def cycle_rows(lines: Iterator[Line]) -> Iterator[Row]:
    """The last two columns run up through each day, so a day's last row holds its totals."""
    yield (
        *("cycle", "start", "status", "price", "counted", "quantity_kw", "energy_kwh", "cost"),
        *("day", "day_energy_kwh", "day_cost"),
    )
    for day, lines_of_day in groupby(lines, _day):
        energy = cost = Fraction(0)
        for line in lines_of_day:
            energy, cost, decision = energy + line.energy_kwh, cost + line.cost, line.decision
            amounts = (None, None) if line.quantity_kw is None else (_text(line.energy_kwh), _text(line.cost))
            first = (
                line.cycle,
                line.start.isoformat(),
                decision.status,
                decision.price,
                int(decision.counted),
            )
            yield *first, line.quantity_kw, *amounts, day, _text(energy), _text(cost)


def day_rows(lines: Iterator[Line]) -> Iterator[Row]:
    yield "day", "cycles", "counted", "energy_kwh", "cost"
    for day, lines_of_day in groupby(lines, _day):
        every = list(lines_of_day)
        energy, cost = sum(line.energy_kwh for line in every), sum(line.cost for line in every)
        yield day, len(every), sum(line.decision.counted for line in every), _text(energy), _text(cost)


def _manifest_for(receipt: Receipt, stamp: Stamp, name: str, manifests: dict[int, Manifest]) -> Manifest:
    manifest = manifests.get(receipt.manifest)
    if manifest is None:
        raise Rejected(Reason.UNKNOWN_SENDER, f"the ledger does not hold manifest {receipt.manifest}")
    if stamp != Stamp(
        manifest.market, manifest.version, Kind.PRICE, COORDINATOR, name, receipt.cycle, stamp.nonce
    ):
        raise Rejected(Reason.REPLAYED, "it is stamped for another cycle, device or market")
    return manifest


def _day(line: Line) -> date:
    return line.start.date()


def _text(amount: Fraction | int) -> str:
    return plain(Decimal(round(amount * 10**_DECIMALS)).scaleb(-_DECIMALS, EXACT).normalize(EXACT))
