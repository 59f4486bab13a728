"""Version 2 of docs/protocol.md as a verifier. It imports nothing from the product."""

import hashlib
from fractions import Fraction

import cbor2

from tests.formats import reference
from tests.formats import reference_v2_forms as forms
from tests.formats import reference_v2_proofs as proofs
from tests.formats.reference import Refusal, Stamp, length
from tests.formats.reference_v2_proofs import SIDES, require

TOPICS = {"claim": "cycle/{cycle}/claim", "verdict": "cycle/{cycle}/verdict"}
OUTCOME = ("sum_digest", "terms", "status", "price", "demand_share", "supply_share")
TERMS = ("base_price", "capacity", "reserve", "export_capacity")
BUNDLE_LINE = b"tes-mqtt evidence\n"


def topic(stamp):
    if stamp.kind in TOPICS:
        return f"tes/{stamp.market}/" + TOPICS[stamp.kind].format(cycle=stamp.cycle)
    return stamp.topic()


def unwrap(message):
    protected, _, payload, signature = cbor2.loads(message).value
    require(message == reference.wrap(protected, payload, signature), "malformed")
    require(reference.end_of_item(payload, 0) == len(payload), "malformed")
    stamp, body = cbor2.loads(payload)
    require(stamp[0] in (1, 2), "malformed")
    return reference.Envelope(protected, payload, signature, Stamp(*stamp), body)


def signed_by(key, message, **stamped):
    """The envelope, if `key` signed it and its stamp has these fields."""
    envelope, algorithm = unwrap(message), key["algorithm"]
    signed = reference.to_be_signed(envelope.protected, envelope.payload)
    require(envelope.stamp._replace(**stamped) == envelope.stamp, "another stamp")
    require(envelope.protected == reference.PROTECTED[algorithm], "forged")
    require(reference.verify(algorithm, key["data"], signed, envelope.signature), "forged")
    return envelope


def require_version(envelope, *new_fields):
    """A roster or request is of version 2 exactly if it has a new field, and none of those is empty."""
    fields = envelope.body.get("wish", envelope.body)
    used = [fields[name] for name in new_fields if name in fields]
    require(all(used) and envelope.stamp.version == (2 if used else 1), "the wrong version")


def read_request(message, registrar):
    nonce = hashlib.sha256(registrar["data"]).digest()[:16]
    stamped = {"kind": "request", "recipient": "registrar", "manifest": 0, "cycle": 0, "nonce": nonce}
    envelope = signed_by(unwrap(message).body["signer"], message, **stamped)
    require_version(envelope, "limits")
    return envelope.body["wish"]


def in_order(outcome):
    """As a claim's context has it, whatever the order in which it came."""
    ordered = {name: outcome[name] for name in OUTCOME}
    if terms := outcome["terms"]:
        ordered["terms"] = {name: terms[name] for name in TERMS if name in terms}
    for name in ("demand_share", "supply_share"):
        ordered[name] = {part: outcome[name][part] for part in ("numerator", "denominator")}
    return ordered


class Market:
    """What anyone can check with the registrar's public key, a manifest and a roster."""

    def __init__(self, registrar, manifest, roster):
        published = {"sender": "registrar", "recipient": "*", "cycle": 0}
        envelope = signed_by(registrar, manifest, kind="manifest", nonce=b"", **published)
        self.stamp, self.manifest, self.rules = envelope.stamp, envelope.body, envelope.body["rules"]
        self.digest, self.root = hashlib.sha256(envelope.payload).digest(), self.manifest["root"]
        self.n = int.from_bytes(self.manifest["coordinator"]["modulus"])
        has_proofs, has_exports = self.rules.get("proofs"), self.rules.get("max_export")
        require(self.stamp.version == (2 if has_proofs or has_exports else 1), "the wrong version")
        if has_proofs:
            self.modulus = int.from_bytes(self.manifest["proofs"]["modulus"])
            points, devices = self.rules["points"], self.rules["max_devices"]
            self.layouts = {s: proofs.Layout(s, points, self.maximum(s), devices, self.n) for s in SIDES}

        envelope = signed_by(registrar, roster, kind="roster", market=self.stamp.market, **published)
        require_version(envelope, "min_bidders", "limits")
        self.roster, self.devices = envelope.body, envelope.body["devices"]
        for name in self.roster.get("limits", {}):
            require(name in self.devices, "unknown_sender")
            low, high = self.limits(name)
            require(low >= 0 and high <= self.maximum(self.devices[name][0]), "limits past the maximum")

    def shift(self, side):
        return self.rules.get("max_export", 0) if side == "demand" else 0

    def maximum(self, side):
        return self.rules[f"max_{side}"] + self.shift(side)

    def limits(self, name):
        """The least and the most that a device may commit to."""
        side = self.devices[name][0]
        export, most = self.roster.get("limits", {}).get(name, (self.shift(side), self.rules[f"max_{side}"]))
        return self.shift(side) - export, self.shift(side) + most

    def key(self, name):
        if name == "coordinator":
            return self.manifest["coordinator"]["signing"]
        if name in self.manifest["aggregators"]:
            return self.manifest["aggregators"][name]["signing"]
        require(name in self.devices, "unknown_sender")
        return dict(zip(("algorithm", "data"), self.devices[name][2:], strict=True))

    def read(self, message, kind, sender, recipient, cycle):
        """`cycle` is the stamp of any message of the cycle."""
        stamp = Stamp(*self.stamp[:3], kind, sender, recipient, cycle.cycle, cycle.nonce, 0)
        return signed_by(self.key(sender), message, **stamp._asdict())

    def from_device(self, message, kind, name, cycle):
        require(name in self.devices, "unknown_sender")
        return self.read(message, kind, name, self.devices[name][1], cycle)

    def pledge(self, message, name, cycle):
        commitment = self.from_device(message, "pledge", name, cycle).body["commitment"]
        require(len(commitment) == length(self.modulus), "wrong length")
        return int.from_bytes(commitment)

    def stated_bid(self, message, cycle, sealing_secret):
        """A bid's statement and proof, once all else about it holds."""
        name = unwrap(message).stamp.sender
        bid = self.from_device(message, "bid", name, cycle)
        layout, commitment = self.layouts[self.devices[name][0]], self.pledge(bid.body["pledge"], name, cycle)
        opened = reference.unseal(sealing_secret, bid.stamp.info(), bid.body["sealed"])
        low, high = int.from_bytes(opened[:8]), int.from_bytes(opened[8:16])
        least, most = self.limits(name)
        require(least <= low <= high <= most, "outside its limits")
        end = 16 + 2 * length(self.n) * len(layout.blocks)
        context = cbor2.dumps([list(bid.stamp), self.digest])
        ciphertexts = reference.split(self.n, opened[16:end])
        statement = proofs.bid_statement(layout, self.modulus, low, high, context, commitment, ciphertexts)
        return statement, opened[end:]

    def check_bid(self, message, cycle, sealing_secret):
        statement, proof = self.stated_bid(message, cycle, sealing_secret)
        proofs.verify(statement, proof)
        return statement

    def read_sum(self, message):
        """Its envelope, and each side's pledges."""
        total = self.read(message, "sum", self.root, "coordinator", unwrap(message).stamp)
        body = total.body
        require(body["roster"] == self.roster["version"], "another roster")
        listed = [(side, name) for side in SIDES for name in body[side]]
        require(len(listed) == len(body.get("pledges", ())), "a pledge too few or too many")
        names = body["demand"] + body["supply"] + body.get("invalid", [])
        require(len(set(names)) == len(names) and set(names) <= self.devices.keys(), "listed wrongly")
        pledges = {side: [] for side in SIDES}
        for (side, name), pledge in zip(listed, body.get("pledges", ()), strict=True):
            pledges[side].append(self.pledge(pledge, name, total.stamp))
            require(self.devices[name][0] == side, "on the wrong side")
        fewest = dict.fromkeys(SIDES, self.rules["min_bidders"]) | self.roster.get("min_bidders", {})
        require(not any(0 < len(body[side]) < fewest[side] for side in SIDES), "too few bids")
        require(body["demand"] or self.rules["rule"] == "auction" or fewest["demand"] == 1, "too few bids")
        return total, pledges

    def open_sum(self, message, p, q):
        """Each side's summed curve, in units."""
        total, pledges = self.read_sum(message)
        blocks = [
            reference.decrypt(p, q, each) for each in reference.split(self.n, total.body["ciphertexts"])
        ]
        curves = {}
        for side, layout in self.layouts.items():
            count = len(layout.blocks) if pledges[side] else 0
            shifted = proofs.open_sum(layout, self.modulus, blocks[:count], pledges[side])
            curves[side] = [each - len(pledges[side]) * self.shift(side) for each in shifted]
            blocks = blocks[count:]
        require(not blocks, "wrong length")
        return curves

    def stated_claim(self, total, claim):
        """The statement of each row of forms that applies, and the proof."""
        total, pledges = self.read_sum(total)
        claim = self.read(claim, "claim", "coordinator", self.root, total.stamp)
        outcome, customers = claim.body["outcome"], len(pledges["demand"])
        require(outcome["sum_digest"] == hashlib.sha256(total.payload).digest(), "another sum")
        require((outcome["terms"] is None) == (self.rules["rule"] == "auction"), "other terms")
        absent = sum(side == "demand" for side, *_ in self.devices.values()) - customers
        context = cbor2.dumps([list(claim.stamp), self.digest, in_order(outcome)])
        statements = {
            row: proofs.claim_statement(self.layouts, self.modulus, each, context, pledges)
            for row, each in forms.rows(self.rules, outcome, customers, absent).items()
        }
        return statements, claim.body["proof"]

    def check_claim(self, total, claim):
        """The name of the row that it proves."""
        statements, proof = self.stated_claim(total, claim)
        refusal = Refusal("no row applies")
        for row, statement in statements.items():
            try:
                proofs.verify(statement, proof)
            except Refusal as failure:
                refusal = failure
            else:
                return row
        raise refusal

    def check_cycle(self, total, claim, verdict):
        """The outcome."""
        outcome = self.read(verdict, "verdict", self.root, "*", unwrap(total).stamp).body
        require(outcome == unwrap(claim).body["outcome"], "a verdict on another outcome")
        self.check_claim(total, claim)
        return outcome

    def check_price(self, message, name, cycle):
        price = self.read(message, "price", "coordinator", name, cycle).body
        if not self.rules.get("proofs"):
            return price
        start, end = ((cycle.cycle + each) * self.rules["cycle_ms"] for each in (0, 1))
        times = (price["start"], price["end"], price["valid_until"])
        require(times == (start, end, end + self.rules["deadline_ms"]), "other times")
        require(price["sent"] >= start, "other times")
        if price["price"] is not None:
            require("verdict" in price, "no verdict")
            verdict = self.read(price["verdict"], "verdict", self.root, "*", cycle).body
            require(all(verdict[each] == price[each] for each in OUTCOME[2:]), "a verdict on another outcome")
        return price

    def award(self, price, side, units):
        """In kW, before any digit is cut."""
        if price["price"] is None or not price["counted"]:
            return 0
        value, inside = reference.margin(side, units, forms.price_index(self.rules, price["price"]))
        return Fraction(inside + forms.share(price, side) * (value - inside), 10 ** self.rules["decimals"])


def frames(bundle):
    require(bundle.startswith(BUNDLE_LINE), "not a bundle")
    at = len(BUNDLE_LINE)
    while size := int.from_bytes(bundle[at : at + 4]):
        at += 4 + size
        require(at <= len(bundle), "cut short")
        yield cbor2.loads(bundle[at - size : at])
    require(bundle[at:] == bytes(4), "cut short")


def check_bundle(bundle):
    """The registrar's key, which the reader must know from elsewhere, and the outcome of each cycle."""
    first, *rest = frames(bundle)
    require(first["format"] == 1, "not a bundle")
    documents, outcomes = {}, {}
    for frame in rest:
        if "kind" in frame:
            documents[frame["kind"]] = frame["data"]
            continue
        require(len(documents) == 2, "a missing document")
        require(frame["cycle"] not in outcomes, "there twice")
        market = Market(first["registrar"], documents["manifest"], documents["roster"])
        kept = cbor2.loads(frame["data"])
        found = (market.stamp.market, market.stamp.manifest, market.roster["version"])
        require(found == (first["market"], frame["manifest"], frame["roster"]), "a missing document")
        require(unwrap(kept["sum"]).stamp.cycle == frame["cycle"], "another stamp")
        outcomes[frame["cycle"]] = market.check_cycle(kept["sum"], kept["claim"], kept["verdict"])
    return first["registrar"], outcomes
