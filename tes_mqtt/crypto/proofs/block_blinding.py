"""Paillier's random factors R^n and S^n for one block, kept with what the response S R^e needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import gmpy2

from tes_mqtt.crypto.paillier import PublicKey
from tes_mqtt.crypto.proofs import entropy
from tes_mqtt.crypto.proofs.powers import Comb
from tes_mqtt.crypto.proofs.prover import SingleUse, Steps
from tes_mqtt.crypto.proofs.relation import CHALLENGE_BITS

_TEETH = 10


@dataclass(repr=False)
class BlockBlinding(SingleUse):
    for_values: int  # R^n
    for_masks: int  # S^n
    response: Callable[[int], int]  # From e, S R^e modulo n.


def textbook_blinding(public: PublicKey) -> Steps[BlockBlinding]:
    n = public.n
    r, s = entropy.random_unit(n), entropy.random_unit(n)
    for_values = gmpy2.powmod_sec(r, n, public.n_squared)
    yield
    for_masks = gmpy2.powmod_sec(s, n, public.n_squared)
    yield
    return BlockBlinding(for_values, for_masks, lambda challenge: s * gmpy2.powmod(r, challenge, n) % n)


def table_blinding(public: PublicKey, base: int) -> Steps[BlockBlinding]:
    """R and S are powers of the base, to exponents of half the key's length (Damgård-Jurik-Nielsen)."""
    roots, powers = _tables(public.n, base)
    r, s = entropy.random_numbers([_exponent_bits(public.n)] * 2)
    for_values, for_masks = powers.power(r), powers.power(s)
    yield
    return BlockBlinding(for_values, for_masks, lambda challenge: roots.power(s + challenge * r))


def _exponent_bits(n: int) -> int:
    return (n.bit_length() + 1) // 2


@lru_cache(maxsize=4)
def _tables(n: int, base: int) -> tuple[Comb, Comb]:
    bits = _exponent_bits(n)
    # The n-th power is worked out here: given one that was none, honest proofs would fail.
    power = gmpy2.powmod(base, n, n * n)
    return Comb(base, bits + CHALLENGE_BITS + 1, n, _TEETH), Comb(power, bits, n * n, _TEETH)
