"""A claim: the coordinator's proof that an outcome is the rule's answer to the pledged curves."""

from collections.abc import Mapping
from decimal import Decimal

from tes_mqtt.crypto.proofs import claims
from tes_mqtt.crypto.proofs.layout import Opening
from tes_mqtt.market.claims import Inequality, cases
from tes_mqtt.market.clearing import Clearing
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.protocol.proofs.pledges import Commitments, read_pledges
from tes_mqtt.protocol.proofs.proven_bids import proof_context
from tes_mqtt.protocol.wire.bodies import Claim, Share, Sum, Terms, Verdict
from tes_mqtt.protocol.wire.envelope import Envelope, fingerprint
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind


class PledgedSum:
    """A cycle's sum with the commitments of its members. Raises `Rejected` if a pledge does not hold."""

    def __init__(
        self, envelope: Envelope, manifest: Manifest, roster: Roster, *, verify: bool = True
    ) -> None:
        self.body = Sum.read(envelope.body)
        self.commitments: Commitments = read_pledges(
            self.body, envelope.stamp, manifest, roster, verify=verify
        )
        self.claim_stamp = envelope.stamp._replace(
            kind=Kind.CLAIM, sender=COORDINATOR, recipient=manifest.body.root
        )
        self._digest = fingerprint(envelope.payload)
        self._manifest = manifest
        self._silent = roster.silent_customers(self.body.demand)

    def outcome(self, result: Clearing, terms: Terms | None) -> Verdict:
        assert result.index is not None
        return Verdict(
            sum_digest=self._digest,
            terms=terms,
            status=result.status,
            price=plain(self._manifest.rules.grid.price(result.index)),
            demand_share=Share.of(result.demand_share),
            supply_share=Share.of(result.supply_share),
        )

    def claim(self, result: Clearing, terms: Terms | None, openings: Mapping[Side, Opening]) -> Claim:
        """No proof of a false outcome passes, so a liar's is only the best that it can do."""
        outcome, sides = self.outcome(result, terms), self._sides(openings)
        sums = {(side.value, at): value for side in Side for at, value in enumerate(openings[side].values)}

        def holds(form: claims.Form) -> bool:
            return form.constant + sum(factor * sums[point] for point, factor in form.terms.items()) >= 0

        forms = max(self._cases(result, terms), key=lambda case: all(map(holds, case)), default=[])
        prove = claims.prove_claim if all(map(holds, forms)) else claims.prove_claim_anyway
        return Claim(outcome=outcome, proof=prove(sides, forms, self._context(outcome)) if forms else b"")

    def check(self, claim: Claim) -> None:
        """The inequalities come from the outcome, the terms and the members, and never from the prover."""
        outcome, rules = claim.outcome, self._manifest.rules
        index = rules.grid.clip(rules.grid.index_at_or_below(Decimal(outcome.price)))
        result = Clearing(
            outcome.status, index, 0, outcome.demand_share.fraction, outcome.supply_share.fraction
        )
        if self.body.withheld or outcome != self.outcome(result, outcome.terms):
            raise Rejected(Reason.MALFORMED, "it is not an outcome of this sum on this market's grid")
        if (outcome.terms is not None) != (rules.rule is Rule.FEEDER):
            raise Rejected(Reason.MALFORMED, "its terms are not those of this market's rule")
        sides, context = self._sides({}), self._context(outcome)
        cases = self._cases(result, outcome.terms)
        if not any(claims.verify_claim(sides, forms, context, claim.proof) for forms in cases):
            raise Rejected(Reason.FORGED, "its proof does not show that the outcome is the rule's")

    def _cases(self, result: Clearing, terms: Terms | None) -> list[list[claims.Form]]:
        rules = self._manifest.rules
        limits = terms.limits(rules.grid, self._silent) if terms else None
        return [[self._form(each) for each in case] for case in cases(result, rules.points, limits)]

    def _form(self, inequality: Inequality) -> claims.Form:
        """The same about the committed sums, which are shifted and lie on the grid."""
        rules = self._manifest.rules
        terms = {point: factor for point, factor in inequality.terms.items() if 0 <= point[1] < rules.points}
        shifts = (
            factor * len(self.commitments[side]) * rules.shift(side) for (side, _), factor in terms.items()
        )
        named = {(side.value, index): factor for (side, index), factor in terms.items()}
        return claims.Form(inequality.constant - sum(shifts), named)

    def _sides(self, openings: Mapping[Side, Opening]) -> list[claims.Side]:
        layouts = self._manifest.layouts
        return [claims.Side(layouts[side], self.commitments[side], openings.get(side)) for side in Side]

    def _context(self, outcome: Verdict) -> bytes:
        return proof_context(self.claim_stamp, self._manifest, outcome.model_dump())
