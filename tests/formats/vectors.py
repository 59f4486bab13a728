"""v1/vectors.json, with no help from the product."""

import json
from pathlib import Path

import pytest

from tests.formats import reference

V1 = Path(__file__).parent / "v1"
VECTORS = json.loads((V1 / "vectors.json").read_text())
KEYS, MARKETS, REFUSED = VECTORS["keys"], VECTORS["markets"], VECTORS["refused"]
P, Q, N = (int(KEYS["encryption"][name], 16) for name in ("p", "q", "public"))

every_market = pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)


def messages(market, kind, **stamped):
    return [
        vector
        for vector in market["messages"]
        if vector["kind"] == kind and stamped.items() <= stamp(vector)._asdict().items()
    ]


def data(vector):
    return bytes.fromhex(vector["message"])


def stamp(vector):
    written = reference.Stamp(*vector["stamp"])
    return written._replace(nonce=bytes.fromhex(written.nonce))


def body(vector):
    return reference.unwrap(data(vector)).body


def numbers(texts):
    return [int(text, 16) for text in texts]


def public_key(market, name):
    return bytes.fromhex(KEYS[market["signature"]][name]["public"])


def sealing_key(name, half):
    return bytes.fromhex(KEYS["sealing"][name][half])
