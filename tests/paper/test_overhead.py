"""The clock here counts operations, so each cell has one right value."""

from decimal import Decimal
from fractions import Fraction

import pytest

from tes_mqtt.crypto import paillier_signature
from tes_mqtt.crypto.blinding import FullBlinding
from tes_mqtt.crypto.paillier import PrivateKey, PublicKey
from tes_mqtt.crypto.sealing import SealingKey
from tes_mqtt.paper.overhead import measure_overhead, timing_cases
from tes_mqtt.paper.plan import QUICK
from tes_mqtt.paper.published import published_seconds
from tes_mqtt.protocol.documents.rules import Rules, Scheme


@pytest.fixture
def rules(day):
    """A thousand houses of up to 10 kW: 20 bits for a sum."""
    return Rules.model_validate(day.rules.model_dump() | {"max_devices": 1000, "max_demand": 1000})


def costs(row):
    return (
        row.agent,
        row.third_party_unverified,
        row.third_party,
        row.coordinator_unannounced,
        row.coordinator,
    )


# How often each is called in the five columns, point-wise and block-wise, with a 1,000-bit key.
WORK = {
    (paillier_signature, "sign"): ([101, 101, 101, 1, 1001], [1, 1, 1, 1, 1001]),
    (paillier_signature, "verify"): ([2, 0, 101_001, 101, 101], [2, 0, 1001, 1, 1]),
    (FullBlinding, "encrypt"): ([101, 0, 0, 0, 0], [3, 0, 0, 0, 0]),
    (SealingKey, "unseal"): ([0, 101_000, 101_000, 0, 0], [0, 1000, 1000, 0, 0]),
    # A Paillier signature is itself a decryption, and checking one takes a multiplication.
    (PrivateKey, "decrypt"): ([101, 101, 101, 102, 1102], [1, 1, 1, 4, 1004]),
    (PublicKey, "add"): ([103, 101_000, 202_001, 101, 101], [5, 3000, 4001, 1, 1]),
}
BASE = 10**6


class OperationClock:
    """Each kind of operation advances a digit of its own."""

    def __init__(self, monkeypatch):
        self.reading = Fraction(0)
        for digit, (owner, name) in enumerate(WORK):
            monkeypatch.setattr(owner, name, self.counted(getattr(owner, name), BASE**digit))

    def counted(self, operation, ticks):
        def call(*args):
            self.reading += ticks
            return operation(*args)

        return call


def test_a_sample_scales_to_the_work_of_a_whole_cycle(monkeypatch, day, rules):
    clock = OperationClock(monkeypatch)
    cases = [(1000, Scheme.POINTWISE), (1000, Scheme.BLOCK)]
    table = measure_overhead(cases, rules, day.house_curve, lambda: clock.reading)
    counted = {
        operation: tuple([cost.seconds // BASE**digit % BASE for cost in costs(row)] for row in table)
        for digit, operation in enumerate(WORK)
    }
    assert counted == WORK


@pytest.mark.slow
def test_scaled_cells_are_marked_and_blocks_counted(day, rules):
    cases = [(500, Scheme.POINTWISE), (1000, Scheme.POINTWISE), (500, Scheme.BLOCK), (500, Scheme.BLOCK)]
    whole, sampled, block = measure_overhead(cases, rules, day.house_curve)
    assert [row.ciphertexts for row in (whole, sampled, block)] == [101, 101, 5]
    assert [cost.is_scaled for cost in costs(whole)] == [False, True, True, False, True]
    assert [cost.is_scaled for cost in costs(block)] == [False, True, True, False, True]
    assert all(cost.is_scaled for cost in costs(sampled))


def test_a_quick_run_has_every_row_of_the_papers_table():
    assert set(timing_cases(QUICK)) == {(bits, scheme) for bits in range(500, 4001, 500) for scheme in Scheme}
    assert published_seconds(4000, Scheme.POINTWISE).third_party == Decimal("223.32")
    assert published_seconds(500, Scheme.BLOCK) == tuple(map(Decimal, ("0.016", "0.12", "0.010")))
