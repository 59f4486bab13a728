"""Checks many proofs at once, and finds the ones that fail.

Each kind of equation has a batch of its own, cheapest first. So the search for a bad proof repeats only
the kind that failed, and a false statement, which fails the cheapest, costs little to find.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

import gmpy2

from tes_mqtt.crypto.proofs import entropy
from tes_mqtt.crypto.proofs.powers import public_product
from tes_mqtt.crypto.proofs.relation import Proof, Relation, Statement, sums_of_three

WEIGHT_BITS = 64


class _Equation(NamedTuple):
    """subject^challenge × mask = Π base^exponent"""

    owner: int
    subject: int
    challenge: int
    mask: int
    bases: Sequence[int]
    exponents: Sequence[int]


_Weighted = Sequence[tuple[_Equation, int]]
_RightSide = Callable[[_Weighted, int], int]


@dataclass(frozen=True)
class _Equations:
    terms: list[_Equation]
    blocks: list[_Equation]  # The one base is S̄, and the one exponent is the plaintext pack(z).
    values: list[_Equation]
    roots: list[_Equation]


def verify(proofs: Sequence[tuple[Statement, bytes]]) -> list[bool]:
    valid = [False] * len(proofs)
    by_keys: defaultdict[tuple[int, int], _Equations] = defaultdict(lambda: _Equations([], [], [], []))
    for owner, (statement, data) in enumerate(proofs):
        relation = statement.relation
        try:
            proof = relation.decode(data)
            _check_ranges(statement, proof)
        except ValueError:
            continue
        valid[owner] = True
        keys = relation.group.modulus, relation.public.n if relation.public else 0
        _add_equations(by_keys[keys], owner, statement, proof)

    for (modulus, n), equations in by_keys.items():
        _strike_out(valid, equations.terms, _commitment_side, modulus)
        _strike_out(valid, equations.blocks, _ciphertext_side, n * n)
        _strike_out(valid, equations.values, _commitment_side, modulus)
        _strike_out(valid, equations.roots, _commitment_side, modulus)
    return valid


def _check_ranges(statement: Statement, proof: Proof) -> None:
    relation: Relation = statement.relation
    relation.group.product([statement.commitment, *proof.announcement[:5]])
    if len(statement.ciphertexts) != len(relation.blocks):
        raise ValueError("wrong number of ciphertexts")
    if public := relation.public:
        # With A = S̄ = 0 any plaintext would pass, and so would the rest of its batch.
        public.check_ciphertext(
            *statement.ciphertexts, *proof.announcement.block_masks, *proof.block_responses
        )
        # Squares are compared, so -S̄ would pass too. Only the smaller of the two is the proof.
        if any(2 * response > public.n for response in proof.block_responses):
            raise ValueError("a block's response is above half of n")


def _add_equations(equations: _Equations, owner: int, statement: Statement, proof: Proof) -> None:
    relation, sent, responses = statement.relation, proof.announcement, proof.responses
    count = len(relation.variables)
    e, weights = statement.challenge(sent), statement.form_weights(sent.roots)
    z, y = responses[:count], responses[count:-2]
    folded = (
        sum(map(mul, weights, sums_of_three(map(mul, y, y))))
        - 4 * e * sum(map(mul, weights, relation.linear_parts(z)))
        - e * e * (4 * sum(map(mul, weights, statement.constants)) + sum(weights))
    )
    equations.terms.append(
        _Equation(
            owner, sent.linear_term, e, sent.constant_term, relation.term_bases, [folded, responses[-1]]
        )
    )
    equations.values.append(
        _Equation(owner, statement.commitment, e, sent.value_masks, relation.value_bases, z)
    )
    equations.roots.append(
        _Equation(owner, sent.roots, e, sent.root_masks, relation.root_bases, responses[count:-1])
    )
    for ciphertext, mask, response, plaintext in zip(
        statement.ciphertexts, sent.block_masks, proof.block_responses, relation.pack(z), strict=True
    ):
        equations.blocks.append(_Equation(owner, ciphertext, e, mask, [response], [plaintext]))


def _strike_out(
    valid: list[bool], equations: Iterable[_Equation], right_side: _RightSide, modulus: int
) -> None:
    """Marks the owner of every equation that does not hold."""

    def error(batch: _Weighted) -> int:
        """The square of left side over right side. Unsquared, a factor of -1 would pass half the time."""
        powers = [(equation.subject, equation.challenge * weight) for equation, weight in batch]
        powers += [(equation.mask, weight) for equation, weight in batch]
        ratio: int = public_product(powers, modulus) * gmpy2.invert(right_side(batch, modulus), modulus)
        return ratio * ratio % modulus

    def search(batch: _Weighted, batch_error: int) -> None:
        if batch_error == 1:
            return
        if batch[0][0].owner == batch[-1][0].owner:
            valid[batch[0][0].owner] = False
            return
        # Errors multiply, so the second half's comes free. The weights stay secret, so they can serve again.
        half = len(batch) // 2
        first_error = error(batch[:half])
        search(batch[:half], first_error)
        search(batch[half:], batch_error * gmpy2.invert(first_error, modulus) % modulus)

    if left := [equation for equation in equations if valid[equation.owner]]:
        # Never 0, which would drop an equation. The first needs no weight.
        weights = [1, *(weight + 1 for weight in entropy.random_numbers([WEIGHT_BITS] * (len(left) - 1)))]
        whole = list(zip(left, weights, strict=True))
        search(whole, error(whole))


def _commitment_side(batch: _Weighted, modulus: int) -> int:
    by_bases: defaultdict[int, list[tuple[_Equation, int]]] = defaultdict(list)
    for item in batch:
        by_bases[id(item[0].bases)].append(item)
    exponents: defaultdict[int, int] = defaultdict(int)
    for alike in by_bases.values():
        weights = [weight for _, weight in alike]
        columns = zip(*(equation.exponents for equation, _ in alike), strict=True)
        for base, column in zip(alike[0][0].bases, columns, strict=True):
            exponents[base] += sum(map(mul, weights, column))
    return public_product(exponents.items(), modulus)


def _ciphertext_side(batch: _Weighted, n_squared: int) -> int:
    n = gmpy2.isqrt(n_squared)
    plaintext = sum(equation.exponents[0] * weight for equation, weight in batch)
    root = public_product([(equation.bases[0], weight) for equation, weight in batch], n)
    side: int = (1 + plaintext % n * n) * gmpy2.powmod(root, n, n_squared) % n_squared
    return side
