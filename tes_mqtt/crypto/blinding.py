"""Paillier encryption, with the two ways of finding its random n-th power."""

import os
import secrets
from typing import NoReturn, Protocol

import gmpy2
from gmpy2 import mpz

from tes_mqtt.crypto.paillier import PublicKey


class Encryptor(Protocol):
    def encrypt(self, plaintext: int) -> int: ...

    def prepare(self, count: int) -> bool:
        """Do one step of the work for the next `count` encryptions. False once there is none left."""


class FullBlinding:
    """The textbook r^n. Prepared while idle, it leaves one multiplication for the bid itself."""

    def __init__(self, public: PublicKey) -> None:
        self._public = public
        self._prepared: list[int] = []
        self._process = os.getpid()

    def __reduce__(self) -> NoReturn:
        raise TypeError("blinding values are used once, so they cannot be copied or stored")

    def prepare(self, count: int) -> bool:
        pool = self._pool()
        if len(pool) >= count:
            return False
        pool.append(self._fresh())
        return True

    def encrypt(self, plaintext: int) -> int:
        public = self._public
        public.check_plaintext(plaintext)
        pool = self._pool()
        return public.add(1 + plaintext * public.n, pool.pop() if pool else self._fresh())

    def _pool(self) -> list[int]:
        # After a fork the parent still holds these, and two uses of one value reveal a difference.
        if self._process != os.getpid():
            self._prepared, self._process = [], os.getpid()
        return self._prepared

    def _fresh(self) -> int:
        public = self._public
        power: int = gmpy2.powmod_sec(public.random_unit(), public.n, public.n_squared)
        return power


def table_base(public: PublicKey) -> int:
    """h = (-x²)^n mod n², published with the key."""
    x = public.random_unit()
    base: int = gmpy2.powmod_sec(-x * x % public.n, public.n, public.n_squared)
    return base


class TableBlinding:
    """Damgård-Jurik-Nielsen: h to a random exponent of half the key's length, from a fixed-base table.

    For one process that bids for many. It rests on one more assumption than `FullBlinding`, and its
    table look-ups are not constant-time.

    A power of h is kept as a pair (a, t) that stands for a(1 + tn) mod n². The t's then simply add,
    and every multiplication has operands the size of n, not of n².
    """

    _MAX_WINDOW = 10  # About 75 MB at 2,048 bits.

    def __init__(self, public: PublicKey, base: int, expected_uses: int) -> None:
        public.check_ciphertext(base)
        self._public = public
        self._exponent_bits = (public.bits + 1) // 2
        # An entry takes about one and a half times as long to make as to use.
        self._window = min(
            range(1, self._MAX_WINDOW + 1), key=lambda bits: (1.5 * 2**bits + expected_uses) / bits
        )
        self._rows: list[list[tuple[int, int]]] = []
        while len(self._rows) * self._window < self._exponent_bits or len(self._rows) % 2:
            self._rows.append(self._powers(mpz(base)))
            base = gmpy2.powmod(base, 1 << self._window, public.n_squared)

    def prepare(self, count: int) -> bool:
        return False

    def encrypt(self, plaintext: int) -> int:
        self._public.check_plaintext(plaintext)
        exponent = secrets.randbits(self._exponent_bits)
        n, window, mask = self._public.n, self._window, (1 << self._window) - 1
        low, high, offset = mpz(1), mpz(0), plaintext  # (low + high n)(1 + offset n) so far.
        # Two entries at a time: their own product needs only one division, which saves one in four.
        for row, next_row in zip(self._rows[::2], self._rows[1::2], strict=True):
            (a, t), (b, u) = row[exponent & mask], next_row[exponent >> window & mask]
            exponent >>= 2 * window
            pair_high, pair_low = divmod(a * b, n)
            carry, next_low = divmod(low * pair_low, n)
            low, high = next_low, (high * pair_low + low * pair_high + carry) % n
            offset += t + u
        ciphertext: int = low + n * ((high + low * offset) % n)
        return ciphertext

    def _powers(self, base: int) -> list[tuple[int, int]]:
        n = self._public.n
        base_high, base_a = divmod(base, n)
        base_inverse = gmpy2.invert(base_a, n)
        base_t = base_high * base_inverse % n
        a, a_inverse, t = mpz(1), mpz(1), mpz(0)
        row = [(a, t)]
        for _ in range(1, 1 << self._window):
            carry, a = divmod(a * base_a, n)
            a_inverse = a_inverse * base_inverse % n
            t = (t + base_t + carry * a_inverse) % n
            row.append((a, t))
        return row
