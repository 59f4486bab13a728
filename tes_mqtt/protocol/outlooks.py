"""The outlook as a message: the coordinator signs one, and each cycle's `open` names the one to plan by."""

from datetime import timedelta
from decimal import Decimal
from typing import NamedTuple, Self

from tes_mqtt.market.numbers import decimal_text
from tes_mqtt.market.outlook import LearntPremium, Outlook
from tes_mqtt.protocol.records import Premiums
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.protocol.wire.bodies import Basis, ComingPrices
from tes_mqtt.protocol.wire.encoding import encode
from tes_mqtt.protocol.wire.envelope import fingerprint
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Stamp

_MILLISECOND = timedelta(milliseconds=1)


def write_outlook(outlook: Outlook) -> ComingPrices:
    return ComingPrices(
        start=(outlook.start - moment(0)) // _MILLISECOND,
        step=outlook.step // _MILLISECOND,
        prices=[decimal_text(price) for price in outlook.prices],
    )


def digest_of(body: ComingPrices) -> bytes:
    """Of the body alone, so that it stays the same when the coordinator signs it again."""
    return fingerprint(encode(body.model_dump()))


class HeardOutlook(NamedTuple):
    """A verified outlook."""

    signed_in: tuple[int, int]  # The manifest's version, and the cycle.
    digest: bytes
    outlook: Outlook

    @classmethod
    def after(cls, before: Self | None, stamp: Stamp, body: ComingPrices, basis: Basis | None) -> Self:
        """Raises `Rejected` for one that is no newer than the one `before`, unless `basis` names it."""
        signed_in, digest = (stamp.manifest, stamp.cycle), digest_of(body)
        is_named = basis is not None and basis.outlook == digest
        if before and signed_in <= before.signed_in and digest != before.digest and not is_named:
            raise Rejected(Reason.REPLAYED, f"the outlook of cycle {stamp.cycle}, which was replaced")
        prices = tuple(map(Decimal, body.prices))
        outlook = Outlook(start=moment(body.start), prices=prices, step=body.step * _MILLISECOND)
        return cls(max(signed_in, before.signed_in) if before else signed_in, digest, outlook)


def write_premiums(learnt: LearntPremium) -> Premiums:
    return Premiums(
        means=[decimal_text(mean) for mean in learnt.means],
        recent=decimal_text(learnt.recent),
        present=learnt.present,
        total=decimal_text(learnt.total),
        cycles=learnt.cycles,
    )


def read_premiums(stored: Premiums) -> LearntPremium:
    means, recent, total = tuple(map(Decimal, stored.means)), Decimal(stored.recent), Decimal(stored.total)
    return LearntPremium(means, recent, stored.present, total, stored.cycles)
