"""Exact conversions between decimals and the whole numbers that are encrypted."""

from decimal import Context, Decimal, InvalidOperation
from fractions import Fraction
from math import ceil, floor

Number = Decimal | int | float | str

MAX_DECIMALS = 12
MAX_MAGNITUDE = Decimal(10) ** 15
# Wide enough that no value within the two limits above is ever rounded.
EXACT = Context(prec=80)


def to_decimal(value: Number) -> Decimal:
    """Read a float as it prints, so that 1.001 is not 1.000999..."""
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        raise ValueError("not a number") from None
    if not number.is_finite():
        raise ValueError("not a finite number")
    if number.copy_abs() >= MAX_MAGNITUDE:
        raise ValueError("numbers must be smaller than 10^15")
    return number


def decimals_needed(number: Decimal) -> int:
    return max(0, -int(number.normalize(EXACT).as_tuple().exponent)) if number else 0


def to_units(quantity: Number, decimals: int, *, round_up: bool = False) -> int:
    """Whole 10^-decimals units; further digits are cut unless `round_up` is set."""
    scaled = to_decimal(quantity).scaleb(decimals, EXACT)
    return ceil(scaled) if round_up else floor(scaled)


def from_units(units: int | Fraction, decimals: int) -> Decimal:
    """A pro-rata amount need not be whole units, so it is cut nine digits further on."""
    if units.denominator == 1:
        return Decimal(units.numerator).scaleb(-decimals, EXACT)
    return Decimal(floor(units * 10**9)).scaleb(-decimals - 9, EXACT).normalize(EXACT)


def plain(number: Decimal) -> str:
    """Positional notation, never an exponent."""
    return format(number, "f")
