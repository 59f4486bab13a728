"""Paillier's signature, with the message hashed onto all of Z*(n²).

A signature of hash m is the pair (s1, s2) with m = (1 + s1 n) s2^n mod n². Without the hash, anyone
could choose the pair and compute a message to fit it.
"""

import hashlib
from itertools import count

import gmpy2

from tes_mqtt.crypto.paillier import PrivateKey, PublicKey

_DOMAIN = b"tes-mqtt paillier signature 1"
_SPARE_BYTES = 16  # Leaves a bias below 2^-128 after the reduction.


def hash_to_group(public: PublicKey, message: bytes) -> int:
    prefix = _DOMAIN + public.modulus_bytes.to_bytes(2) + public.to_bytes()
    for attempt in count():
        digest = hashlib.shake_256(prefix + attempt.to_bytes(4) + message)
        value = int.from_bytes(digest.digest(public.ciphertext_bytes + _SPARE_BYTES)) % public.n_squared
        if gmpy2.gcd(value, public.n) == 1:
            break
    return value


def sign(private: PrivateKey, message: bytes) -> bytes:
    public = private.public
    value = hash_to_group(public, message)
    factors = ((private.p, private.q), (private.q, private.p))
    s1 = private.decrypt(value)
    s2 = private.combine(
        *(gmpy2.powmod_sec(value % prime, gmpy2.invert(other, prime - 1), prime) for prime, other in factors)
    )
    # A signature that a hardware fault made wrong modulo one prime would reveal the other.
    for prime, other in factors:
        square = prime * prime
        power = gmpy2.powmod_sec(gmpy2.powmod_sec(s2 % prime, other, prime), prime, square)
        if ((1 + s1 * public.n) * power - value) % square:
            raise ArithmeticError("a Paillier signature failed its own check")
    return s1.to_bytes(public.modulus_bytes, "big") + s2.to_bytes(public.modulus_bytes, "big")


def verify(public: PublicKey, message: bytes, signature: bytes) -> bool:
    width = public.modulus_bytes
    if len(signature) != 2 * width:
        return False
    s1, s2 = int.from_bytes(signature[:width]), int.from_bytes(signature[width:])
    if s1 >= public.n or s2 >= public.n:
        return False
    # The list form of powmod releases the GIL, so that threads verify in parallel.
    [power] = gmpy2.powmod_base_list([s2], public.n, public.n_squared)
    return public.add(1 + s1 * public.n, power) == hash_to_group(public, message)
