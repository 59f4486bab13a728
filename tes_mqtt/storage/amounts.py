"""The amounts that settings files hold, with their limits."""

from decimal import Decimal
from typing import Annotated

from pydantic import Field

Kilowatts = Annotated[Decimal, Field(ge=0, lt=10**9, decimal_places=12)]
PricePerKwh = Annotated[Decimal, Field(gt=-(10**9), lt=10**9, decimal_places=20)]
