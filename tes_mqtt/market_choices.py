"""From a person's choices, in prices and kilowatts, to a market's rules in whole units."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated

from pydantic import Field, ValidationError

from tes_mqtt.crypto.paillier import MAX_BITS, SECURE_BITS
from tes_mqtt.crypto.signatures import Algorithm
from tes_mqtt.errors import UserError
from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.logs import log
from tes_mqtt.market.curves import Side
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.documents.rules import DEFAULT_MIN_BIDDERS, Method, Rule, Rules, Scheme, default_timing


class Cryptography(Settings):
    signature: Algorithm = Algorithm.ED25519
    scheme: Scheme = Scheme.BLOCK
    method: Method = Method.AUCTION
    key_bits: Annotated[int, Field(ge=SECURE_BITS, le=MAX_BITS, multiple_of=2)] = SECURE_BITS


def make_grid(minimum: Decimal, maximum: Decimal, step: Decimal) -> PriceGrid:
    try:
        return PriceGrid.between(minimum, maximum, step)
    except ValueError as error:
        raise UserError(str(error)) from None


def make_rules(
    cryptography: Cryptography,
    grid: PriceGrid,
    rule: Rule,
    *,
    decimals: int,
    max_devices: int,
    max_units: Mapping[Side, int],
    min_bidders: int,
    cycle_ms: int = 300_000,
    gate_ms: int | None = None,
) -> Rules:
    try:
        return Rules(
            price_min=plain(grid.minimum),
            price_step=plain(grid.step),
            points=grid.points,
            decimals=decimals,
            max_devices=max_devices,
            max_demand=max_units.get(Side.DEMAND, 0),
            max_supply=max_units.get(Side.SUPPLY, 0),
            min_bidders=min_bidders,
            rule=rule,
            scheme=cryptography.scheme,
            method=cryptography.method,
            **default_timing(cycle_ms, cryptography.scheme, gate_ms),
        )
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error") or f"{first['loc'][0]}: {first['msg'].lower()}"
        raise UserError(f"no market can be made of this: {cause}") from None


def choose_min_bidders(wanted: int | None, customers: int, suppliers: int) -> int:
    """Left to itself, it goes as low as a small market needs in order to clear, and warns."""
    smallest = min((count for count in (customers, suppliers) if count), default=DEFAULT_MIN_BIDDERS)
    chosen = wanted or min(smallest, DEFAULT_MIN_BIDDERS)
    if chosen < DEFAULT_MIN_BIDDERS:
        log.warning(
            f"min_bidders is {chosen}, below the default of {DEFAULT_MIN_BIDDERS}: "
            "a sum of so few curves tells the coordinator much about each"
        )
    if chosen > smallest and (customers or suppliers):
        log.warning(
            f"a side has {smallest} bidders, fewer than min_bidders ({chosen}), so cycles will fall back"
        )
    return chosen
