"""The vectors follow from docs/protocol.md alone."""

import hashlib
from decimal import Decimal
from fractions import Fraction
from math import prod

import cbor2
import pytest

from tests.formats import reference
from tests.formats.vectors import (
    KEYS,
    MARKETS,
    REFUSED,
    N,
    P,
    Q,
    body,
    data,
    every_market,
    messages,
    numbers,
    public_key,
    sealing_key,
    stamp,
)

SIDES = ("demand", "supply")
FIELDS = {
    "manifest": "rules coordinator aggregators root",
    "roster": "version devices",
    "open": "manifest_digest start gate deadline end sent index",
    "bid": "index sealed",
    "partial": "index roster demand supply ciphertexts withheld refusals",
    "sum": "index roster demand supply ciphertexts withheld refusals",
    "price": "status reason price demand_share supply_share counted start end valid_until sent",
    "resend": "token",
    "presence": "uptime displaces",
    "request": "signer wish",
}


@pytest.mark.parametrize(("name", "signature"), [("block", "ed25519"), ("paillier", "paillier")])
def test_there_is_every_kind_under_each_signature(name, signature):
    assert MARKETS[name]["signature"] == signature
    assert {vector["kind"] for vector in MARKETS[name]["messages"]} == FIELDS.keys()


@every_market
def test_every_message_is_rebuilt_from_its_stamp_and_body(market):
    algorithm = market["signature"]
    protected = reference.PROTECTED[algorithm]
    for vector in market["messages"]:
        stamped, fields = stamp(vector), body(vector)
        assert list(fields) == FIELDS[vector["kind"]].split()
        if "body" in vector:
            assert vector["body"] == {k: v.hex() if isinstance(v, bytes) else v for k, v in fields.items()}
        payload = cbor2.dumps([list(stamped), fields])
        signed = reference.to_be_signed(protected, payload)
        signature = reference.sign(algorithm, KEYS[algorithm][stamped.sender], signed)
        assert reference.wrap(protected, payload, signature) == data(vector)
        assert (stamped.kind, stamped.topic()) == (vector["kind"], vector["topic"])


@every_market
def test_a_device_can_follow_the_registrars_key_to_its_price(market):
    [manifest], [roster], algorithm = (
        messages(market, "manifest"),
        messages(market, "roster"),
        market["signature"],
    )
    digest = hashlib.sha256(reference.unwrap(data(manifest)).payload).digest()
    coordinator = body(manifest)["coordinator"]
    assert (body(manifest)["rules"], int.from_bytes(coordinator["modulus"])) == (market["rules"], N)
    assert {body(each)["manifest_digest"] for each in messages(market, "open")} == {digest}
    assert body(roster)["devices"] == {
        name: [device["side"], device["aggregator"], algorithm, public_key(market, name)]
        for name, device in market["devices"].items()
    }
    [price] = messages(market, "price", recipient="house-1")
    for vector, key in ((manifest, public_key(market, "registrar")), (price, coordinator["signing"]["data"])):
        envelope = reference.unwrap(data(vector))
        signed = reference.to_be_signed(envelope.protected, envelope.payload)
        assert reference.verify(algorithm, key, signed, envelope.signature)


@every_market
def test_every_step_of_a_bid(market):
    rules, algorithm = market["rules"], market["signature"]
    for bid in messages(market, "bid"):
        stamped = stamp(bid)
        device = market["devices"][stamped.sender]
        units = reference.sample(rules, device["quantities"])
        assert units == device["units"]

        values = reference.part_values(rules, device["side"], units, stamped.part, bid["index"])
        assert values == bid["values"]

        bits, per_block = reference.slots(rules, device["side"], N)
        blocks = reference.pack(values, bits, per_block)
        assert (bits, per_block, blocks) == (bid["slot_bits"], bid["slots_per_block"], numbers(bid["blocks"]))

        ciphertexts = [reference.encrypt(N, m, r) for m, r in zip(blocks, numbers(bid["r"]), strict=True)]
        assert ciphertexts == numbers(bid["ciphertexts"])

        recipient, ephemeral = (
            sealing_key(stamped.recipient, "public"),
            bytes.fromhex(bid["ephemeral_secret"]),
        )
        sealed = reference.seal(recipient, ephemeral, stamped.info(), reference.join(N, ciphertexts))
        assert (stamped.info().hex(), sealed.hex()) == (bid["info"], bid["sealed"])

        payload = cbor2.dumps([list(stamped), {"index": bid["index"], "sealed": sealed}])
        signed = reference.to_be_signed(reference.PROTECTED[algorithm], payload)
        assert signed.hex() == bid["to_be_signed"]
        if algorithm == "paillier":
            signer = int.from_bytes(public_key(market, stamped.sender))
            assert reference.paillier_hash(signer, signed) == (int(bid["hash"], 16), bid["counter"])
        signature = bytes.fromhex(bid["signature"])
        assert reference.wrap(reference.PROTECTED[algorithm], payload, signature) == data(bid)


@every_market
def test_a_sum_is_the_product_of_the_bids_and_decrypts_to_their_total(market):
    for released in messages(market, "sum"):
        products, totals = [], []
        for side in SIDES:
            part = stamp(released).part
            bids = [messages(market, "bid", sender=name, part=part)[0] for name in body(released)[side]]
            factors = zip(*(numbers(bid["ciphertexts"]) for bid in bids), strict=True)
            products += [prod(column) % N**2 for column in factors]
            values = [sum(column) for column in zip(*(bid["values"] for bid in bids), strict=True)]
            totals += reference.pack(values, *reference.slots(market["rules"], side, N))
        assert reference.join(N, products) == body(released)["ciphertexts"]
        assert [reference.decrypt(P, Q, each) for each in products] == totals
        for partial in messages(market, "partial"):
            recipient, ephemeral = (
                sealing_key("aggregator", "public"),
                bytes.fromhex(partial["ephemeral_secret"]),
            )
            sealed = reference.seal(recipient, ephemeral, stamp(partial).info(), reference.join(N, products))
            assert sealed == body(partial)["ciphertexts"]


@every_market
def test_each_award_follows_from_the_price(market):
    rules = market["rules"]
    for name, device in market["devices"].items():
        [vector] = messages(market, "price", recipient=name)
        price, side = body(vector), device["side"]
        assert (price["price"], price["counted"]) == (market["price"], True)
        index = int((Decimal(price["price"]) - Decimal(rules["price_min"])) / Decimal(rules["price_step"]))
        at_price, inside = reference.margin(side, device["units"], index)
        units = inside + Fraction(**price[f"{side}_share"]) * (at_price - inside)
        assert Decimal(int(units * 10**9)).scaleb(-9 - rules["decimals"]) == Decimal(device["award"])


@pytest.mark.parametrize("name", ["block", "paillier"])
def test_a_request_names_its_registrar_and_its_own_key(name):
    market = MARKETS[name]
    [request] = messages(market, "request")
    assert stamp(request).nonce == hashlib.sha256(public_key(market, "registrar")).digest()[:16]
    assert body(request) == {
        "signer": {"algorithm": market["signature"], "data": public_key(market, "house-1")},
        "wish": {"purpose": "join", "side": "demand", "aggregator": "leaf-1", "certificates": []},
    }


@pytest.mark.parametrize("vector", REFUSED, ids=lambda vector: vector["fault"])
def test_a_bad_message_is_refused_for_its_reason(vector):
    market = MARKETS[vector["market"]]
    names = market["devices"] if vector["receiver"] == "aggregator" else ["coordinator"]
    senders = {name: (market["signature"], public_key(market, name)) for name in names}
    opening, secret = stamp(messages(market, "open")[0]), sealing_key("aggregator", "secret")
    with pytest.raises(reference.Refusal, match=vector["reason"]):
        reference.receive(vector["topic"], data(vector), opening, senders, N, secret)
