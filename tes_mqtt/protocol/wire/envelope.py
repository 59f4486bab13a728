"""COSE_Sign1 (RFC 9052) around a stamp and a body."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

from tes_mqtt.crypto.signatures import Algorithm, SigningKey, VerifyKey
from tes_mqtt.protocol.wire.encoding import Model, decode, encode
from tes_mqtt.protocol.wire.refusals import Reason, Rejected
from tes_mqtt.protocol.wire.stamp import Stamp, read_stamp

_SIGN1_TAG = b"\xd2"  # Tag 18. Taken off by hand, since the decoder refuses every tag.
_PROTECTED = {Algorithm.ED25519: encode({1: -8}), Algorithm.PAILLIER: encode({1: -65537})}


class Envelope(NamedTuple):
    """A decoded message. Nothing in it can be trusted until `verify` has passed."""

    stamp: Stamp
    body: object
    protected: bytes
    payload: bytes
    signature: bytes

    def is_signed_by(self, key: VerifyKey) -> bool:
        return _is_signed(key, self.protected, self.payload, self.signature)

    def verify(self, key: VerifyKey, *, broadcast: bool = False) -> None:
        """`broadcast` lets the devices of one process share the work of checking identical bytes."""
        check = _is_signed_cached if broadcast else _is_signed
        if not check(key, self.protected, self.payload, self.signature):
            raise forged(self.stamp)


def forged(stamp: Stamp) -> Rejected:
    return Rejected(Reason.FORGED, f"the signature is not that of {stamp.sender}")


def sign(key: SigningKey, stamp: Stamp, body: Model) -> bytes:
    return sign_payload(key, encode([stamp.to_wire(), body.model_dump()]))


def sign_payload(key: SigningKey, payload: bytes) -> bytes:
    protected = _PROTECTED[key.algorithm]
    return assemble(protected, payload, key.sign(_to_be_signed(protected, payload)))


def assemble(protected: bytes, payload: bytes, signature: bytes) -> bytes:
    return _SIGN1_TAG + encode([protected, {}, payload, signature])


def read_envelope(data: bytes, max_bytes: int) -> Envelope:
    if len(data) > max_bytes:
        raise Rejected(Reason.OVERSIZED, f"{len(data):,} bytes, where the limit is {max_bytes:,}")
    match decode(data[1:]) if data[:1] == _SIGN1_TAG else None:
        # Only one spelling, or anyone could make a true message look like its sender's second.
        case [bytes(protected), _, bytes(payload), bytes(signature)] if data == assemble(
            protected, payload, signature
        ):
            match decode(payload):
                case [stamp, body]:
                    return Envelope(read_stamp(stamp), body, protected, payload, signature)
    raise Rejected(Reason.MALFORMED, "not a COSE_Sign1 around a stamp and a body")


def fingerprint(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _to_be_signed(protected: bytes, payload: bytes) -> bytes:
    return encode(["Signature1", protected, b"", payload])


def _is_signed(key: VerifyKey, protected: bytes, payload: bytes, signature: bytes) -> bool:
    return protected == _PROTECTED[key.algorithm] and key.verify(_to_be_signed(protected, payload), signature)


_is_signed_cached = lru_cache(maxsize=4)(_is_signed)
