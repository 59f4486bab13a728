"""The vectors of version 2 follow from docs/protocol.md and docs/proofs.md alone."""

import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import cbor2
import pytest

from tests.formats import reference, reference_v2
from tests.formats import reference_v2_proofs as proofs
from tests.formats.reference import Refusal
from tests.formats.reference_v2 import unwrap
from tests.formats.vectors import data, stamp
from tests.formats.vectors_v2 import (
    BUNDLE,
    KEYS,
    MARKETS,
    REGISTRAR,
    P,
    Q,
    cycle,
    every_market,
    every_refusal,
    one,
    proven_markets,
    secret,
    verifier,
)

EXPORTS, TREE, AUCTION = MARKETS.values()


def resigned(message, signer=None, stamped=(), **changes):
    """With a true key, so that only the content can be at fault."""
    envelope = unwrap(message)
    payload = cbor2.dumps([list(envelope.stamp._replace(**dict(stamped))), envelope.body | changes])
    signed = reference.to_be_signed(envelope.protected, payload)
    signature = reference.sign("ed25519", KEYS["ed25519"][signer or envelope.stamp.sender], signed)
    return reference.wrap(envelope.protected, payload, signature)


def stated_bid(market, name):
    sealing = secret("sealing", market["devices"][name]["aggregator"])
    return verifier(market).stated_bid(one(market, "bid", sender=name), cycle(market), sealing)


def test_the_verifier_loads_nothing_of_the_product():
    program = "import sys, tests.formats.reference_v2; sys.exit(bool({'tes_mqtt', 'gmpy2'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], check=True)


@every_market
def test_each_message_has_its_stamp_topic_and_signature(market):
    known = verifier(market)
    assert known.rules == market["rules"]
    for vector in market["messages"]:
        sender = stamp(vector).sender
        key = REGISTRAR if sender == "registrar" else known.key(sender)
        envelope = reference_v2.signed_by(key, data(vector))
        assert (envelope.stamp, reference_v2.topic(envelope.stamp)) == (stamp(vector), vector["topic"])
        assert envelope.stamp.version == (1 if vector["kind"] == "roster" and market is not TREE else 2)


def test_the_new_fields_follow_the_old_ones_in_the_pages_order():
    def last(kind, count, **stamped):
        return " ".join(list(unwrap(one(TREE, kind, **stamped)).body)[-count:])

    assert list(verifier(TREE).rules)[-3:] == ["method", "max_export", "proofs"]
    assert last("manifest", 2) == "root proofs"
    assert last("roster", 3) == "devices min_bidders limits"
    assert last("open", 3) == "index roster terms"
    assert last("bid", 2, sender="house-1") == "sealed pledge"
    assert last("sum", 3) == last("partial", 3, sender="leaf-2") == "refusals pledges invalid"
    assert last("partial", 2, sender="leaf-1") == "refusals pledges"
    assert last("price", 2, recipient="house-1") == "sent verdict"
    assert unwrap(one(TREE, "claim")).body["outcome"]["terms"] == unwrap(one(TREE, "open")).body["terms"]


def test_without_proofs_an_export_is_a_shifted_curve():
    known, rules = verifier(EXPORTS), EXPORTS["rules"]
    slots = reference.slots(rules | {"max_demand": known.maximum("demand")}, "demand", known.n)

    def holds(ciphertexts, units, bidders):
        blocks = [reference.decrypt(P, Q, each) for each in reference.split(known.n, ciphertexts)]
        return blocks == reference.pack([each + bidders * rules["max_export"] for each in units], *slots)

    for name, given in EXPORTS["devices"].items():
        bid = known.from_device(one(EXPORTS, "bid", sender=name), "bid", name, cycle(EXPORTS))
        opened = reference.unseal(secret("sealing", "aggregator"), bid.stamp.info(), bid.body["sealed"])
        assert holds(opened, given["units"], 1)
    assert holds(unwrap(one(EXPORTS, "sum")).body["ciphertexts"], EXPORTS["sums"]["demand"], 3)


@pytest.mark.slow
@proven_markets
def test_each_valid_bid_is_proven_and_pledges_its_curve(market):
    known = verifier(market)
    for name, given in market["devices"].items():
        statement, proof = stated_bid(market, name)
        if name in market["invalid"]:
            with pytest.raises(Refusal, match="the equation of the forms"):
                proofs.verify(statement, proof)
            continue
        proofs.verify(statement, proof)
        blocks, side = [reference.decrypt(P, Q, each) for each in statement.ciphertexts], given["side"]
        opened = proofs.open_sum(known.layouts[side], known.modulus, blocks, [statement.commitment])
        assert [each - known.shift(side) for each in opened] == given["units"]


@proven_markets
def test_the_sum_opens_and_the_claim_holds(market):
    known, total = verifier(market), one(market, "sum")
    assert known.open_sum(total, P, Q) == market["sums"]
    assert unwrap(total).body.get("invalid", []) == market["invalid"]
    outcome = known.check_cycle(total, one(market, "claim"), one(market, "verdict"))
    assert (outcome["status"], outcome["price"]) == (market["status"], market["price"])


@every_market
def test_each_price_gives_its_award(market):
    known, step = verifier(market), Fraction(1, 10 ** (market["rules"]["decimals"] + 9))
    for name, given in market["devices"].items():
        price = known.check_price(one(market, "price", recipient=name), name, cycle(market))
        assert price["price"] == market["price"]
        assert known.award(price, given["side"], given["units"]) // step * step == Fraction(given["award"])


@every_refusal
def test_a_refused_price_is_refused(vector):
    market = MARKETS[vector["market"]]
    with pytest.raises(Refusal, match=r"another stamp|verdict|other times|forged"):
        verifier(market).check_price(data(vector), vector["receiver"], cycle(market))


def test_a_roster_grants_the_limits_of_a_request():
    known, request = verifier(TREE), one(TREE, "request")
    assert reference_v2.read_request(request, REGISTRAR)["limits"] == known.roster["limits"]["house-1"]
    assert [known.limits(f"house-{n}") for n in (1, 2, 4)] == [(350, 1050), (0, 1600), (600, 900)]
    with pytest.raises(Refusal, match="the wrong version"):
        reference_v2.read_request(resigned(request, stamped={"version": 1}), REGISTRAR)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stamped": {"version": 1}}, "the wrong version"),
        ({"signer": "coordinator"}, "forged"),
        ({"limits": {"house-1": [601, 450]}}, "past the maximum"),
        ({"limits": {"house-1": [250, 1001]}}, "past the maximum"),
        ({"limits": {"house-1": [249, 450]}}, "outside its limits"),
        ({"limits": {"house-1": [250, 449]}}, "outside its limits"),
        ({"min_bidders": {"demand": 4}}, "too few bids"),
        ({"version": 2}, "another roster"),
    ],
    ids=str,
)
def test_another_roster_does_not_fit_the_cycle(changes, cause):
    def check(roster):
        known = reference_v2.Market(REGISTRAR, one(TREE, "manifest"), roster)
        known.stated_bid(one(TREE, "bid", sender="house-1"), cycle(TREE), secret("sealing", "leaf-1"))
        known.read_sum(one(TREE, "sum"))

    with pytest.raises(Refusal, match=cause):
        check(resigned(one(TREE, "roster"), **changes))


@pytest.mark.parametrize(
    ("field", "position", "equation"),
    [
        *(("commitments", position, "the forms") for position in range(5)),
        ("A", 0, "the forms"),
        ("S", 0, "a block"),
        ("z", 0, "the forms"),
        ("y", -1, "the forms"),
        ("blindings", 0, "the roots"),
        ("blindings", 1, "the forms"),
    ],
)
def test_a_proof_with_one_bit_changed_fails(field, position, equation):
    statement, proof = stated_bid(TREE, "house-1")
    fields = proofs.split_proof(statement, proof)
    number = fields[field][position]
    fields[field][position] = number[:-1] + bytes([number[-1] ^ 1])
    with pytest.raises(Refusal, match=equation):
        proofs.verify(statement, b"".join(b"".join(each) for each in fields.values()))


def test_a_proof_of_zeros_or_of_another_length_fails():
    statement, proof = stated_bid(TREE, "house-1")
    zeros = proof[: 5 * 256] + bytes(3 * 256) + proof[8 * 256 :]  # For A and S̄.
    for altered, cause in ((zeros, "out of range"), (proof[:-1], "length"), (proof + b"\0", "length")):
        with pytest.raises(Refusal, match=cause):
            proofs.verify(statement, altered)


@pytest.mark.parametrize("part", ["context", "commitment", "ciphertexts", "forms"])
def test_a_proof_fails_with_a_part_of_another_bids_statement(part):
    (statement, proof), (other, _) = stated_bid(TREE, "house-1"), stated_bid(TREE, "house-2")
    with pytest.raises(Refusal, match="the equation"):
        proofs.verify(statement._replace(**{part: getattr(other, part)}), proof)


def test_an_altered_sum_does_not_open():
    known, total = verifier(TREE), one(TREE, "sum")
    body = unwrap(total).body
    [ciphertext], [first, *others] = reference.split(known.n, body["ciphertexts"]), body["pledges"]

    def with_bit_added(position):
        return {
            "ciphertexts": reference.join(known.n, [ciphertext * (1 + (known.n << position)) % known.n**2])
        }

    for changes, cause in (
        (with_bit_added(known.layouts["demand"].blocks[0][1][1]), "do not open"),
        (with_bit_added(2000), "beyond the last slot"),
        ({"pledges": others}, "too few"),
        ({"pledges": [*others, first]}, "another stamp"),
        ({"pledges": [resigned(first, "aggregator"), *others]}, "forged"),
        ({"pledges": [resigned(first, stamped={"nonce": bytes(16)}), *others]}, "another stamp"),
        ({"invalid": ["house-1"]}, "listed wrongly"),
    ):
        with pytest.raises(Refusal, match=cause):
            known.open_sum(resigned(total, **changes), P, Q)


@pytest.mark.parametrize(
    ("market", "changes", "cause"),
    [
        (TREE, {"price": "0.1"}, "the equation"),
        (TREE, {"price": "0.20"}, "another spelling"),
        (TREE, {"price": "0.6"}, "off the grid"),
        (TREE, {"status": "cleared"}, "no row applies"),
        (TREE, {"terms": TREE["terms"] | {"reserve": 0}}, "the equation"),
        (TREE, {"terms": None}, "other terms"),
        (TREE, {"sum_digest": bytes(32)}, "another sum"),
        (AUCTION, {"demand_share": {"numerator": 4, "denominator": 7}}, "the equation"),
        (AUCTION, {"demand_share": {"numerator": 6, "denominator": 14}}, "lowest terms"),
        (AUCTION, {"supply_share": {"numerator": 3, "denominator": 7}}, "no row applies"),
    ],
    ids=lambda each: each if isinstance(each, str) else "-".join(list(each)[:1]),
)
def test_another_outcome_fails_even_if_both_servers_sign_it(market, changes, cause):
    known, total, claim = verifier(market), one(market, "sum"), one(market, "claim")
    verdict = resigned(one(market, "verdict"), **changes)
    with pytest.raises(Refusal, match="a verdict on another outcome"):
        known.check_cycle(total, claim, verdict)
    with pytest.raises(Refusal, match=cause):
        known.check_cycle(total, resigned(claim, outcome=unwrap(verdict).body), verdict)


def test_the_bundle_holds_and_begins_with_the_cycle_of_the_vectors():
    registrar, outcomes = reference_v2.check_bundle(BUNDLE)
    first = cycle(TREE).cycle
    assert (registrar, list(outcomes)) == (REGISTRAR, [first, first + 2])
    assert outcomes[first] == unwrap(one(TREE, "verdict")).body


def test_an_altered_bundle_fails():
    def bundle_of(*frames):
        encoded = [*map(cbor2.dumps, frames), b""]
        return reference_v2.BUNDLE_LINE + b"".join(len(each).to_bytes(4) + each for each in encoded)

    header, manifest, roster, first, new_roster, last = reference_v2.frames(BUNDLE)
    assert bundle_of(header, manifest, roster, first, new_roster, last) == BUNDLE
    other_claim = cbor2.loads(first["data"]) | {"claim": cbor2.loads(last["data"])["claim"]}
    for altered, cause in (
        (BUNDLE[:-4], "cut short"),
        (BUNDLE + b"\0", "cut short"),
        (bundle_of(header | {"registrar": verifier(TREE).key("house-1")}, manifest, roster, first), "forged"),
        (bundle_of(header, manifest, roster, last), "a missing document"),
        (bundle_of(header, manifest, roster, first, first), "there twice"),
        (bundle_of(header, manifest, roster, first | {"cycle": last["cycle"]}), "another stamp"),
        (bundle_of(header, manifest, roster, first | {"data": cbor2.dumps(other_claim)}), "another"),
    ):
        with pytest.raises(Refusal, match=cause):
            reference_v2.check_bundle(altered)
