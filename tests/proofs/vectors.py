"""Makes vectors.json, which docs/proofs.md explains. That file is frozen: a change to it is a new format."""

import json

from tes_mqtt.crypto.proofs import claims
from tes_mqtt.crypto.proofs.bids import BidProver
from tes_mqtt.crypto.proofs.claims import Form, prove_claim
from tes_mqtt.crypto.proofs.relation import Statement
from tests.proofs.markets import (
    CONTEXT,
    CURVE,
    HIGH,
    LOW,
    bid,
    decrypted_sum,
    keys,
    layout,
    opened_side,
    seeded,
)


def in_hex(numbers):
    return [f"{number:x}" for number in numbers]


def workings(statement, proof):
    sent = statement.relation.decode(proof).announcement
    return {
        "context": statement.context.hex(),
        "relation_fields": [field.hex() for field in statement.relation.fields()],
        "relation_digest": statement.relation.digest.hex(),
        "statement_digest": statement.digest.hex(),
        "gamma": in_hex(statement.form_weights(sent.roots)),
        "e": f"{statement.challenge(sent):x}",
        "proof": proof.hex(),
    }


def bid_vector(one, values):
    shape = one.layout
    constants = shape.constants(one.low, one.high)
    return {
        **{name: getattr(shape, name) for name in ("side", "points", "rising", "max_units", "max_devices")},
        "low": one.low,
        "high": one.high,
        "values": values,
        "plaintexts": in_hex(decrypted_sum([one])),
        "commitment": f"{one.commitment:x}",
        "ciphertexts": in_hex(one.ciphertexts),
        **workings(Statement(shape.relation, CONTEXT, constants, one.commitment, one.ciphertexts), one.proof),
    }


def make_vectors():
    group, private = keys()
    curves = {"demand": CURVE, "supply": [5, 5, 40, 600, 600, 1000]}
    forms = [Form(-1, {("demand", 2): 1, ("supply", 2): -1}), Form(2**130, {("supply", 3): -(2**120)})]
    with seeded(2026):
        bids = [bid(curve, LOW, HIGH, prover=BidProver(layout(side))) for side, curve in curves.items()]
        sides = [opened_side([one]) for one in bids]
        claim = prove_claim(sides, forms, CONTEXT)
    return {
        **dict(zip(["N", "p", "q"], in_hex([group.modulus, private.p, private.q]), strict=True)),
        "bases": {name: in_hex(group.base(name, index) for index in (0, 1)) for name in ("g demand", "u")},
        "bids": list(map(bid_vector, bids, curves.values())),
        "claim": {
            "forms": [
                {"constant": str(form.constant), "terms": [[*key, str(a)] for key, a in form.terms.items()]}
                for form in forms
            ],
            **workings(claims._statement(sides, forms, CONTEXT), claim),
        },
    }


if __name__ == "__main__":
    print(json.dumps(make_vectors(), indent=1))
