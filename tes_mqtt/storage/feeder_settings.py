"""The [feeder] table of a coordinator's settings.toml."""

from decimal import Decimal
from pathlib import Path
from typing import Annotated

from pydantic import Field

from tes_mqtt.inputs.tomlfile import Settings
from tes_mqtt.storage.amounts import Kilowatts, PricePerKwh


class FeederSettings(Settings):
    """Constants, which are also the defaults whenever `terms_file` is stale or broken."""

    base_price: PricePerKwh
    capacity_kw: Kilowatts
    reserve_kw: Kilowatts = Decimal(0)
    terms_file: Path | None = None
    stale_after_seconds: Annotated[int, Field(ge=1)] = 3600
