"""Runs in a peer's own environment. Reads `OPERATION COUNT` lines, and prints the CPU seconds of one."""

# mypy: disable-error-code="import-not-found, import-untyped"

import secrets
import sys
import time
from collections.abc import Callable
from typing import Any

Scheme = tuple[Callable[[list[int]], list[Any]], Callable[[list[Any]], list[int]]]


def python_paillier(bits: int) -> Scheme:
    import phe

    if not phe.util.HAVE_GMP:
        sys.exit("python-paillier is not using gmpy2")
    public, private = phe.generate_paillier_keypair(n_length=bits)
    return lambda values: list(map(public.raw_encrypt, values)), lambda ciphertexts: list(
        map(private.raw_decrypt, ciphertexts)
    )


def sf_heu(bits: int) -> Scheme:
    from heu import phe

    kit = phe.setup(phe.SchemaType.ZPaillier, bits)
    encrypt, decrypt = kit.encryptor().encrypt_raw, kit.decryptor().decrypt_raw
    return lambda values: list(map(encrypt, values)), lambda ciphertexts: list(map(decrypt, ciphertexts))


def pypaillier(bits: int) -> Scheme:
    import paillier

    public, private = paillier.generate_keypair(bits)
    return (
        lambda values: paillier.encrypt_integers(public, values),
        lambda blobs: [value for value, _ in paillier.decrypt_exact_many(private, list(map(bytes, blobs)))],
    )


def serve(name: str, bits: int) -> None:
    encrypt, decrypt = {"python-paillier": python_paillier, "sf-heu": sf_heu, "pypaillier": pypaillier}[name](
        bits
    )
    values = [secrets.randbits(bits - 64)]  # Nearly a full block, and within what every peer takes.
    ciphertexts = encrypt(values)
    if decrypt(ciphertexts) != values:
        sys.exit(f"{name} did not decrypt what it encrypted")
    for line in sys.stdin:
        operation, count = line.split()
        began = time.process_time()
        if operation == "encrypt":
            encrypt(values * int(count))
        else:
            decrypt(ciphertexts * int(count))
        print((time.process_time() - began) / int(count), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
