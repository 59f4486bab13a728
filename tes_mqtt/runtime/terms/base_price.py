"""From a file's or a topic's price to the base price."""

from collections.abc import Callable
from decimal import ROUND_CEILING, Decimal

from tes_mqtt.errors import UserError
from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.market.numbers import EXACT
from tes_mqtt.runtime.terms.topics import ABSURD_FACTOR, check_range
from tes_mqtt.storage.feeder_settings import FeederSettings

# The price per kWh for the cycle that starts at a time. It raises UserError if there is none.
PriceFeed = Callable[[int], Decimal]


def retail(wholesale: PriceFeed, settings: FeederSettings, grid: PriceGrid) -> PriceFeed:
    scale = ABSURD_FACTOR * max(abs(grid.minimum), abs(grid.maximum))
    ends = settings.price_range or (-scale, scale)

    def base_price(start: int) -> Decimal:
        price = EXACT.fma(settings.retail_factor, wholesale(start), settings.retail_adder)
        try:
            check_range(price, ends, "price_range")
        except ValueError as error:
            raise UserError(f"{settings.prices or f'topic {settings.price_topic}'}: {error}") from None
        return price.quantize(Decimal("1e-12"), ROUND_CEILING, EXACT).normalize(EXACT)

    return base_price
