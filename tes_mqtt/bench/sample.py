"""The market that is measured: a feeder with the grid and limits that `init` gives one."""

import random
from collections.abc import Mapping
from dataclasses import replace

from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market_choices import Cryptography, make_rules
from tes_mqtt.protocol.documents.new_market import NewMarket, make_market
from tes_mqtt.protocol.documents.roster import Member, Roster
from tes_mqtt.protocol.documents.rules import DEFAULT_MIN_BIDDERS, Rule, Rules
from tes_mqtt.protocol.records import Terms

DECIMALS = 2
_GRID = PriceGrid.between("0", "1", "0.01")
_MAX_UNITS = 1500
_CAPACITY_UNITS = 350  # For each device. The sample curves exceed it, so the price depends on every sum.


def sample_rules(
    cryptography: Cryptography, max_devices: int, cycle_ms: int = 300_000, gate_ms: int | None = None
) -> Rules:
    return make_rules(
        cryptography,
        _GRID,
        Rule.FEEDER,
        decimals=DECIMALS,
        max_devices=max_devices,
        max_units={Side.DEMAND: _MAX_UNITS},
        min_bidders=DEFAULT_MIN_BIDDERS,
        cycle_ms=cycle_ms,
        gate_ms=gate_ms,
    )


def sample_market(cryptography: Cryptography, rules: Rules, devices: int) -> NewMarket:
    sides = {f"house-{number}": Side.DEMAND for number in range(1, devices + 1)}
    return make_market("bench", rules, sides, cryptography.signature, cryptography.key_bits)


def with_devices(new_market: NewMarket, keys: Mapping[str, SigningKey]) -> NewMarket:
    members = {
        name: Member(Side.DEMAND, new_market.manifest.body.root, key.public) for name, key in keys.items()
    }
    roster = Roster.issue(new_market.registrar, new_market.manifest, 1, members)
    return replace(new_market, roster=roster, devices=dict(keys))


def sample_terms(devices: int) -> Terms:
    return Terms(base_price="0.06", capacity=_CAPACITY_UNITS * devices)


def sample_curve(name: str) -> Curve:
    """A load that gives way above some price. The name decides both, so any process can work it out."""
    draw = random.Random(name)
    base, flexible, limit = draw.randrange(300), draw.randrange(300, 700), draw.randrange(10, _GRID.points)
    return Curve(Side.DEMAND, (base + flexible,) * limit + (base,) * (_GRID.points - limit))
