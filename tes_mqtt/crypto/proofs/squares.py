"""Three squares that add up to 4L + 1. They exist exactly when the whole number L is at least 0."""

from functools import cache
from math import isqrt

import gmpy2

_TABLE_LIMIT = 1 << 16


def three_roots(value: int) -> tuple[int, int, int]:
    """Rabin-Shallit: take away an even square until what is left is known to be a sum of two."""
    target = 4 * int(value) + 1
    root = isqrt(target)
    if root * root == target:  # A square less a square is hardly ever prime.
        return root, 0, 0
    table = _small_pairs()
    # From the largest square down, so that the rest has half as many digits as the target.
    for even in range(root & ~1, -1, -2):
        rest = target - even * even
        pair = table.get(rest) if rest < _TABLE_LIMIT else _pair_for_prime(rest)
        if pair:
            return even, *pair
    raise ArithmeticError("found no three squares")  # No such number is known above the table.


@cache
def _small_pairs() -> dict[int, tuple[int, int]]:
    top = isqrt(_TABLE_LIMIT)
    return {
        total: (odd, even)
        for odd in range(1, top, 2)
        for even in range(0, top, 2)
        if (total := odd * odd + even * even) < _TABLE_LIMIT
    }


def _pair_for_prime(number: int) -> tuple[int, int] | None:
    """Euclid's algorithm on a prime 4k + 1 and a root of -1 passes through its two squares."""
    if not gmpy2.is_prime(number, 1):
        return None
    non_square = 2
    while gmpy2.jacobi(non_square, number) != -1:
        non_square += 1
    larger, smaller = number, int(gmpy2.powmod(non_square, number // 4, number))
    limit = isqrt(number)
    while smaller > limit:
        larger, smaller = smaller, larger % smaller
    other = isqrt(number - smaller * smaller)
    return (smaller, other) if smaller * smaller + other * other == number else None
