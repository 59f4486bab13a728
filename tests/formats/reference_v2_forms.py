"""The table of a claim's forms in docs/protocol.md, as code. It imports nothing from the product."""

from fractions import Fraction
from math import ceil, gcd

from tests.formats.reference_v2_proofs import require


class Linear:
    """A constant plus multiples of sums, so that the forms below read as the page's do."""

    def __init__(self, constant=0, terms=()):
        self.constant, self.terms = constant, dict(terms)

    def __add__(self, other):
        other = other if isinstance(other, Linear) else Linear(other)
        terms = {key: self.terms.get(key, 0) + other.terms.get(key, 0) for key in self.terms | other.terms}
        return Linear(self.constant + other.constant, terms)

    def __rmul__(self, factor):
        return Linear(factor * self.constant, {key: factor * each for key, each in self.terms.items()})

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other


def steps(rules, price):
    return (Fraction(price) - Fraction(rules["price_min"])) / Fraction(rules["price_step"])


def price_index(rules, price):
    index = steps(rules, price)
    require(index.denominator == 1 and 0 <= index < rules["points"], "a price off the grid")
    decimals = [len(each.partition(".")[2]) for each in (price, rules["price_min"], rules["price_step"])]
    require(decimals[0] == max(decimals[1:]), "a price in another spelling")
    return int(index)


def share(body, side):
    p, q = body[f"{side}_share"]["numerator"], body[f"{side}_share"]["denominator"]
    require(p <= q and gcd(p, q) == 1, "not a share in lowest terms")
    return Fraction(p, q)


def rows(rules, outcome, customers, absent):
    """The forms of each row that applies, by a name for the row. A proof of any one row will do."""

    def summed(side, shift):
        return lambda i: Linear(-shift, {(side, i): 1}) if 0 <= i < rules["points"] else Linear()

    d, s = summed("demand", customers * rules.get("max_export", 0)), summed("supply", 0)
    i, shares = price_index(rules, outcome["price"]), (share(outcome, "demand"), share(outcome, "supply"))
    if rules["rule"] == "feeder":
        found = feeder_rows(rules, outcome, absent, i, d) if shares == (1, 1) else {}
    else:
        found = auction_rows(i, d, s, *shares) if outcome["status"] == "cleared" else {}
    return {name: [(form.constant, form.terms) for form in forms] for name, forms in found.items()}


def feeder_rows(rules, outcome, absent, i, d):
    terms, status, top = outcome["terms"], outcome["status"], rules["points"] - 1
    b = min(max(ceil(steps(rules, terms["base_price"])), 0), top)
    c, x = terms["capacity"] - absent * terms["reserve"], terms.get("export_capacity")
    within = [c - d(i)] + ([] if x is None else [d(i) + x])
    found = {}
    if status == "cleared" and i == b:
        found["at the base price"] = within
    if status == "congested" and i > b:
        found["above the base price"] = [*within, d(i - 1) - c - 1]
    if status == "congested" and i < b and x is not None:
        found["below the base price"] = [*within, -x - 1 - d(i + 1)]
    if status == "infeasible" and i == top:
        found["too much demand"] = [d(i) - c - 1]
    if status == "infeasible" and x is not None:
        found["too much export"] = [c - d(i), -x - 1 - d(i)] + ([d(i - 1) - c - 1] if i > 0 else [])
    return found


def auction_rows(i, d, s, demand_share, supply_share):
    first = [s(i) - d(i + 1)] + ([d(i) - s(i - 1) - 1] if i > 0 else [])

    def rationed(long, inside, short, fraction):
        p, q = fraction.as_integer_ratio()
        f = q * short - p * long + (p - q) * inside
        return [*first, long - short - 1, short - 1, f, -f]

    if demand_share == supply_share == 1:
        return {"balanced": [*first, d(i) - s(i), s(i) - d(i), d(i) - 1]}
    if supply_share == 1:
        return {"demand rationed": rationed(d(i), d(i + 1), s(i), demand_share)}
    if demand_share == 1:
        return {"supply rationed": rationed(s(i), s(i - 1), d(i), supply_share)}
    return {}
