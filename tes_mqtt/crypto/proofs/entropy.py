"""All the randomness of the proofs. A test that freezes vectors replaces `random_bytes`."""

import secrets

import gmpy2


def random_bytes(count: int) -> bytes:
    return secrets.token_bytes(count)


def random_numbers(bit_sizes: list[int]) -> list[int]:
    """One uniform number of each size, from one request to the system."""
    width = (max(bit_sizes, default=0) + 7) // 8
    data = random_bytes(width * len(bit_sizes))
    return [
        int.from_bytes(data[index * width : (index + 1) * width]) >> (8 * width - bits)
        for index, bits in enumerate(bit_sizes)
    ]


def random_bits(bits: int) -> int:
    return random_numbers([bits])[0]


def random_unit(modulus: int) -> int:
    while True:
        candidate: int = gmpy2.mpz(random_bits(modulus.bit_length()))
        if candidate < modulus and gmpy2.gcd(candidate, modulus) == 1:
            return candidate
