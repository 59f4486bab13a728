"""From a file's unit to a price per kWh."""

import re
from collections.abc import Sequence
from decimal import Decimal

from tes_mqtt.inputs.columns.preamble import Preamble
from tes_mqtt.inputs.prices.rows import PriceRows

_EXPONENTS = {"Wh": 3, "kWh": 0, "MWh": -3}
_CENTS = re.compile(
    r"¢|\b(cts?|cents?|(euro?|us)cents?|pence|[oøö]re|rp)\b|\b[cp](€| ?/| per| kwh|[)\]]| *$)"
)
# Beyond these, values with no stated unit are more likely cents, or per MWh.
_PLAUSIBLE_MEDIAN, _PLAUSIBLE_PEAK = Decimal("1.5"), Decimal(15)


def per_kwh(rows: PriceRows, flag: str | None, decimal: str | None) -> tuple[list[Decimal | None], str]:
    """The rows' prices, and a note on their unit."""
    header = rows.header
    label = f"{header.label('price')} {rows.unit or header.layout.unit}".lower().replace("_", " ")
    stated, cents = _stated(label)
    if stated and flag and stated != flag:
        raise header.table.fault(header.line, f"the prices are per {stated}; leave out --price-unit {flag}")
    if not (unit := stated or flag):
        if cents:
            raise header.table.fault(header.line, "cents per kWh or per MWh? Give --price-unit kWh or MWh")
        prices = rows.prices.values(decimal)
        if _is_plausible(prices):
            return prices, "assumed to be per kWh (--price-unit changes it)"
        in_titles = set(re.findall(r"[^\s,(\[]+(?: ?/ ?| per )[km]wh", Preamble(header).text.lower()))
        unit, cents = _stated(in_titles.pop() if len(in_titles) == 1 else "")
        if not unit:
            index = max(range(len(prices)), key=lambda index: abs(prices[index] or Decimal(0)))
            cause = f"the file states no unit, and {prices[index]:f} is unlikely as a price per kWh"
            hint = "give --price-unit MWh or --price-unit kWh"
            raise header.table.fault(rows.times.lines[index], f"{cause}; {hint}")
    exponent = _EXPONENTS[unit] - 2 * cents
    converted = f" (× {Decimal(1).scaleb(exponent):f} for a price per kWh)" if exponent else ""
    return rows.prices.values(decimal, exponent=exponent), f"{'cents ' * cents}per {unit}{converted}"


def _stated(label: str) -> tuple[str | None, bool]:
    """The unit of energy, and whether the money is in cents."""
    found = re.search(r"(?:k|m|\b)wh", re.sub(r"\b([km]) wh", r"\1wh", label))
    return found and next(unit for unit in _EXPONENTS if unit.lower() == found[0]), bool(_CENTS.search(label))


def _is_plausible(prices: Sequence[Decimal | None]) -> bool:
    sizes = [price.copy_abs() for price in prices if price]
    high = sum(size > _PLAUSIBLE_MEDIAN for size in sizes)
    return not sizes or (max(sizes) <= _PLAUSIBLE_PEAK and 2 * high < len(sizes))
