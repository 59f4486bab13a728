"""A seeded population of houses. The vintages are TESP's, for the north-east of the United States."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from tes_mqtt.appliances.house.building import Building, Construction, Floats
from tes_mqtt.appliances.house.gains import typical_appliance_kw
from tes_mqtt.appliances.house.model import Houses
from tes_mqtt.appliances.house.ramp import PRICE_SPREAD, TYPICAL_PRICE, Ramp
from tes_mqtt.appliances.house.thermostats import State
from tes_mqtt.inputs.tomlfile import Settings

Vintage = Literal["pre-1940", "1940s", "1950s", "1960s", "1970s", "1980s", "1990-2005"]

# Share of homes; R of roof, wall, floor and door; window U and SHGC; air changes; lowest and highest COP.
_VINTAGES: dict[Vintage, tuple[float, ...]] = {
    "pre-1940": (0.1574, 16, 10, 10, 3, 1.27, 0.75, 0.75, 2.4, 2.8),
    "1940s": (0.0702, 19, 11, 12, 3, 0.81, 0.67, 0.75, 2.5, 3.0),
    "1950s": (0.1290, 19, 14, 16, 3, 0.81, 0.67, 0.50, 2.6, 3.2),
    "1960s": (0.0971, 30, 17, 19, 3, 0.60, 0.67, 0.50, 2.8, 3.4),
    "1970s": (0.0941, 34, 19, 20, 3, 0.60, 0.67, 0.50, 3.0, 3.6),
    "1980s": (0.0744, 36, 22, 22, 5, 0.47, 0.67, 0.25, 3.0, 3.8),
    "1990-2005": (0.1532, 48, 28, 30, 11, 0.31, 0.26, 0.25, 3.0, 4.0),
}
_ONE_STOREY_SHARE = 0.521
_RUNNING_SHARE = 0.3
_SCATTER = (0.8, 1.2)


def _within(lowest: float, highest: float) -> AfterValidator:
    def check(ends: tuple[float, float]) -> tuple[float, float]:
        if not lowest <= ends[0] <= ends[1] <= highest:
            raise ValueError(f"must be [low, high] in that order, both from {lowest:g} to {highest:g}")
        return ends

    return AfterValidator(check)


class Population(Settings):
    """Each house draws uniformly from every [low, high] range."""

    vintages: tuple[Vintage, ...] = Field(default=("1960s", "1970s", "1980s", "1990-2005"), min_length=1)
    floor_area_ft2: Annotated[tuple[float, float], _within(100, 10_000)] = (1000, 2200)
    preferred_f: Annotated[tuple[float, float], _within(60, 90)] = (72, 78)
    deadband_f: Annotated[tuple[float, float], _within(0.5, 6)] = (2, 3)
    max_above_f: Annotated[tuple[float, float], _within(0, 15)] = (3, 6)
    max_below_f: Annotated[tuple[float, float], _within(0, 15)] = (1, 3)
    comfort: Annotated[tuple[float, float], _within(0.01, 100)] = (2, 3)
    oversize: Annotated[tuple[float, float], _within(0, 2)] = (0.16, 0.24)
    appliance_factor: Annotated[tuple[float, float], _within(0, 10)] = _SCATTER
    typical_price: float = Field(default=TYPICAL_PRICE, ge=-1e9, le=1e9)
    price_spread: float = Field(default=PRICE_SPREAD, ge=1e-9, le=1e9)


def draw(population: Population, count: int, seed: int) -> tuple[Houses, State]:
    """The houses and a state to warm up from. A larger count adds houses and changes none."""
    streams = np.random.SeedSequence(seed)

    def uniform(low: Floats | float = 0.0, high: Floats | float = 1.0) -> Floats:
        return low + (high - low) * np.random.default_rng(streams.spawn(1)[0]).random(count)

    table = np.array([row for vintage, row in _VINTAGES.items() if vintage in population.vintages])
    shares = np.cumsum(table[:, 0])
    rows = table[np.searchsorted(shares, uniform(0, shares[-1]))]
    _, roof, wall, floor, door, window_u, shgc, air_changes, lowest_cop, highest_cop = rows.T
    area = uniform(*population.floor_area_ft2)
    construction = Construction(
        floor_area_ft2=area,
        storeys=np.where(uniform() < _ONE_STOREY_SHARE, 1.0, 2.0),
        ceiling_ft=np.where(uniform() < 0.5, 8.0, 9.0),
        r_roof=roof * uniform(*_SCATTER),
        r_wall=wall * uniform(*_SCATTER),
        r_floor=floor * uniform(*_SCATTER),
        r_door=door * uniform(*_SCATTER),
        r_window=1 / window_u,
        air_changes_per_hour=air_changes * uniform(*_SCATTER),
        window_shgc=shgc,
        mass_btu_per_ft2_f=uniform(2.5, 4),
        cop=uniform(lowest_cop, highest_cop),
        oversize=uniform(*population.oversize),
    )
    ramp = Ramp(
        preferred_f=uniform(*population.preferred_f),
        max_above_f=uniform(*population.max_above_f),
        max_below_f=uniform(*population.max_below_f),
        comfort=uniform(*population.comfort),
        typical_price=population.typical_price,
        price_spread=population.price_spread,
    )
    houses = Houses(
        building=Building.of(construction),
        ramp=ramp,
        deadband_f=uniform(*population.deadband_f),
        appliance_kw=typical_appliance_kw(area) * uniform(*population.appliance_factor),
    )
    state = State(
        temperatures_f=np.array(
            [ramp.preferred_f + houses.deadband_f * uniform(-0.5, 0.5), ramp.preferred_f]
        ),
        running=uniform() < _RUNNING_SHARE,
        seconds_since_switch=np.full(count, np.inf),
    )
    return houses, state
