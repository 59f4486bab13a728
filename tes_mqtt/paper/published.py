"""What the paper reports, to be shown beside what is measured here."""

from decimal import Decimal
from typing import NamedTuple

from tes_mqtt.protocol.documents.rules import Scheme

AUTHORS = "Yang Lu, Jianming Lian, Minghui Zhu and Ke Ma"
TITLE = "Transactive Energy System Deployment over Insecure Communication Links"

# Its Table I, in seconds: agent, third party and coordinator, point-wise and then block-wise.
_TABLE = {
    500: "0.58 11.97 0.53 0.016 0.12 0.010",
    1000: "2.55 21.19 3.28 0.035 0.16 0.035",
    1500: "7.61 26.57 10.02 0.089 0.27 0.11",
    2000: "16.79 42.36 22.14 0.18 0.41 0.23",
    2500: "32.70 70.03 42.79 0.34 0.71 0.44",
    3000: "55.23 107.35 76.10 0.58 1.09 0.76",
    3500: "87.51 157.78 114.63 0.88 1.61 1.20",
    4000: "128.66 223.32 172.57 1.40 2.34 1.96",
}
KEY_LENGTHS = tuple(_TABLE)


class PublishedSeconds(NamedTuple):
    agent: Decimal
    third_party: Decimal
    coordinator: Decimal


def published_seconds(key_bits: int, scheme: Scheme) -> PublishedSeconds:
    cells = [Decimal(cell) for cell in _TABLE[key_bits].split()]
    return PublishedSeconds(*(cells[:3] if scheme is Scheme.POINTWISE else cells[3:]))
