"""v2/vectors.json, with no help from the product."""

import json
from pathlib import Path

import pytest

from tests.formats import reference_v2
from tests.formats.vectors import data, messages

V2 = Path(__file__).parent / "v2"
VECTORS = json.loads((V2 / "vectors.json").read_text())
KEYS, MARKETS, REFUSED = VECTORS["keys"], VECTORS["markets"], VECTORS["refused"]
P, Q = (int(KEYS["encryption"][name], 16) for name in ("p", "q"))
REGISTRAR = {"algorithm": "ed25519", "data": bytes.fromhex(KEYS["ed25519"]["registrar"]["public"])}
BUNDLE = (V2 / "tree.evidence").read_bytes()

every_market = pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)
proven_markets = pytest.mark.parametrize(
    "market", [MARKETS["tree"], MARKETS["auction"]], ids=["tree", "auction"]
)
every_refusal = pytest.mark.parametrize("vector", REFUSED, ids=lambda vector: vector["fault"])


def one(market, kind, **stamped):
    [vector] = messages(market, kind, **stamped)
    return data(vector)


def secret(purpose, name):
    return bytes.fromhex(KEYS[purpose][name]["secret"])


def verifier(market):
    return reference_v2.Market(REGISTRAR, one(market, "manifest"), one(market, "roster"))


def cycle(market):
    return reference_v2.unwrap(one(market, "open")).stamp
