"""SHAKE-256 of a list of fields, each with its length, so that no two lists give the same input."""

from collections.abc import Iterable
from hashlib import shake_256


def hash_fields(fields: Iterable[bytes], length: int) -> bytes:
    state = shake_256()
    for field in fields:
        state.update(len(field).to_bytes(4))
        state.update(field)
    return state.digest(length)
