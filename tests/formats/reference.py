"""docs/protocol.md as code. It imports nothing from the product, so that the two check each other."""

import hashlib
import hmac
from itertools import count
from math import gcd
from typing import NamedTuple

import cbor2
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

PROTECTED = {"ed25519": bytes.fromhex("a10127"), "paillier": bytes.fromhex("a1013a00010000")}
TOPICS = {
    "manifest": "manifest",
    "open": "open",
    "bid": "cycle/{cycle}/bid/{recipient}/{sender}/{part}",
    "partial": "cycle/{cycle}/partial/{sender}/{part}",
    "sum": "cycle/{cycle}/sum/{sender}/{part}",
    "price": "device/{recipient}/price",
    "resend": "device/{recipient}/resend",
    "presence": "presence/{sender}",
}
KEM = b"KEM\x00\x20"
SUITE = b"HPKE\x00\x20\x00\x01\x00\x03"


class Refusal(Exception):
    """Its argument is the reason."""


class Stamp(NamedTuple):
    version: int
    market: str
    manifest: int
    kind: str
    sender: str
    recipient: str
    cycle: int
    nonce: bytes
    part: int

    def info(self):
        return cbor2.dumps(list(self))

    def topic(self):
        if self.kind not in TOPICS:
            return None
        return f"tes/{self.market}/" + TOPICS[self.kind].format(**self._asdict())


class Envelope(NamedTuple):
    protected: bytes
    payload: bytes
    signature: bytes
    stamp: Stamp
    body: dict


def wrap(protected, payload, signature):
    return cbor2.dumps(cbor2.CBORTag(18, [protected, {}, payload, signature]))


def to_be_signed(protected, payload):
    return cbor2.dumps(["Signature1", protected, b"", payload])


def unwrap(message):
    protected, _, payload, signature = cbor2.loads(message).value
    if message != wrap(protected, payload, signature) or end_of_item(payload, 0) != len(payload):
        raise Refusal("malformed")
    stamp, body = cbor2.loads(payload)
    if stamp[0] != 1:
        raise Refusal("malformed")
    return Envelope(protected, payload, signature, Stamp(*stamp), body)


def end_of_item(data, at):
    """Walks the bytes, because cbor2 hides the tags that it knows and indefinite lengths."""
    major, argument = divmod(data[at], 32)
    at += 1
    if major == 6 or argument > 27:
        raise Refusal("malformed")
    if argument >= 24:
        width = 1 << (argument - 24)
        argument, at = int.from_bytes(data[at : at + width]), at + width
    if major in (2, 3):
        return at + argument
    for _ in range({4: argument, 5: 2 * argument}.get(major, 0)):
        at = end_of_item(data, at)
    return at


def length(n):
    return (n.bit_length() + 7) // 8


def paillier_hash(n, signed):
    """H and its counter."""
    prefix = b"tes-mqtt paillier signature 1" + length(n).to_bytes(2) + n.to_bytes(length(n))
    for counter in count():
        drawn = hashlib.shake_256(prefix + counter.to_bytes(4) + signed).digest(2 * length(n) + 16)
        if gcd(value := int.from_bytes(drawn) % n**2, n) == 1:
            break
    return value, counter


def sign(algorithm, key, signed):
    if algorithm == "ed25519":
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(key["secret"])).sign(signed)
    p, q = int(key["p"], 16), int(key["q"], 16)
    n = p * q
    value, _ = paillier_hash(n, signed)
    s1, s2 = decrypt(p, q, value), pow(value, pow(n, -1, (p - 1) * (q - 1)), n)
    return s1.to_bytes(length(n)) + s2.to_bytes(length(n))


def verify(algorithm, public, signed, signature):
    if algorithm == "paillier":
        n, width = int.from_bytes(public), len(public)
        s1, s2 = int.from_bytes(signature[:width]), int.from_bytes(signature[width:])
        is_in_range = len(signature) == 2 * width and max(s1, s2) < n
        return is_in_range and encrypt(n, s1, s2) == paillier_hash(n, signed)[0]
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, signed)
    except InvalidSignature:
        return False
    return True


def encrypt(n, block, r):
    return (1 + block * n) * pow(r, n, n**2) % n**2


def decrypt(p, q, ciphertext):
    # One prime at a time, which is four times quicker.
    low, high = ((pow(ciphertext, a - 1, a * a) - 1) // a * pow(-b, -1, a) % a for a, b in ((p, q), (q, p)))
    return low + p * ((high - low) * pow(p, -1, q) % q)


def join(n, ciphertexts):
    return b"".join(each.to_bytes(2 * length(n)) for each in ciphertexts)


def split(n, data):
    width = 2 * length(n)
    ciphertexts = [int.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]
    if len(data) % width or any(each >= n**2 or gcd(each, n) != 1 for each in ciphertexts):
        raise Refusal("malformed")
    return ciphertexts


def sample(rules, quantities):
    """From decimal text in kW to units."""
    digits = rules["decimals"]
    parts = (each.partition(".") for each in quantities)
    return [int(whole + fraction.ljust(digits, "0")[:digits]) for whole, _, fraction in parts]


def margin(side, units, index):
    inside = index + 1 if side == "demand" else index - 1
    return [units[index], units[inside] if 0 <= inside < len(units) else 0]


def part_values(rules, side, units, part, index):
    if rules["method"] == "iterative":
        return margin(side, units, index)
    return [units[part]] if rules["scheme"] == "pointwise" else units


def slots(rules, side, n):
    """The bits in a slot, and the slots in a block."""
    bits = max((rules["max_devices"] * rules[f"max_{side}"]).bit_length(), 1)
    return bits, 1 if rules["scheme"] == "pointwise" else (n.bit_length() - 1) // bits


def pack(values, bits, per_block):
    chunks = (values[at : at + per_block] for at in range(0, len(values), per_block))
    return [sum(value << (bits * slot) for slot, value in enumerate(chunk)) for chunk in chunks]


def seal(recipient, ephemeral_secret, info, plaintext):
    ephemeral = X25519PrivateKey.from_private_bytes(ephemeral_secret)
    encapsulated = ephemeral.public_key().public_bytes_raw()
    shared = ephemeral.exchange(X25519PublicKey.from_public_bytes(recipient))
    key, nonce = key_schedule(shared, encapsulated + recipient, info)
    return encapsulated + ChaCha20Poly1305(key).encrypt(nonce, plaintext, b"")


def unseal(secret, info, sealed):
    own, encapsulated = X25519PrivateKey.from_private_bytes(secret), sealed[:32]
    shared = own.exchange(X25519PublicKey.from_public_bytes(encapsulated))
    key, nonce = key_schedule(shared, encapsulated + own.public_key().public_bytes_raw(), info)
    try:
        return ChaCha20Poly1305(key).decrypt(nonce, sealed[32:], b"")
    except InvalidTag:
        raise Refusal("forged") from None


def key_schedule(shared, both_keys, info):
    """RFC 9180, sections 4.1 and 5.1."""

    def extract(suite, salt, label, material):
        return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")

    def expand(suite, key, label, context, size):
        return HKDFExpand(SHA256(), size, size.to_bytes(2) + b"HPKE-v1" + suite + label + context).derive(key)

    agreed = expand(KEM, extract(KEM, b"", b"eae_prk", shared), b"shared_secret", both_keys, 32)
    context = b"\0" + extract(SUITE, b"", b"psk_id_hash", b"") + extract(SUITE, b"", b"info_hash", info)
    secret = extract(SUITE, agreed, b"secret", b"")
    return expand(SUITE, secret, b"key", context, 32), expand(SUITE, secret, b"base_nonce", context, 12)


def receive(topic, message, opening, senders, n, sealing_secret):
    """The checks in their order, for a receiver that has taken nothing since the stamp `opening`."""
    envelope = unwrap(message)
    stamp = envelope.stamp
    if stamp.topic() != topic:
        raise Refusal("reordered")
    if stamp.sender not in senders:
        raise Refusal("unknown_sender")
    algorithm, public = senders[stamp.sender]
    signed = to_be_signed(envelope.protected, envelope.payload)
    if envelope.protected != PROTECTED[algorithm] or not verify(
        algorithm, public, signed, envelope.signature
    ):
        raise Refusal("forged")
    if stamp.kind == "bid":
        if stamp.nonce != opening.nonce:
            raise Refusal("replayed")
        split(n, unseal(sealing_secret, stamp.info(), envelope.body["sealed"]))
