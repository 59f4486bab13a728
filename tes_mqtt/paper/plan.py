"""The sizes of the experiments. The defaults are the paper's."""

from dataclasses import dataclass

from tes_mqtt.paper.published import KEY_LENGTHS


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Houses and cycles are counted from 1, as in the paper."""

    seed: int = 0
    houses: int = 1000
    cycles: int = 288
    shown_cycle: int = 200
    shown_house: int = 100
    shown_key_bits: int = 500
    encrypt_every: int = 1  # Cycles. The shown cycle is always one of them.
    key_lengths: tuple[int, ...] = KEY_LENGTHS
    timing_rounds: int = 8


FULL = Plan()
QUICK = Plan(encrypt_every=36, timing_rounds=1)
