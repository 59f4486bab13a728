"""Who gains and who pays: each home's energy, bill and discomfort, summed as the cycles pass."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from tes_mqtt.simulation.plant import Floats
from tes_mqtt.simulation.rows import HomeRow


class Meters:
    """The homes come first, and then the customers, who have no discomfort."""

    def __init__(self, homes: int, customers: int, cycle_hours: float) -> None:
        self._hours = cycle_hours
        self.energy_kwh = np.zeros(homes + customers)
        self.cost = np.zeros(homes + customers)
        self.degree_hours = np.zeros(homes)

    def add(self, load_kw: Floats, discomfort_c: Floats, price: float) -> None:
        self.energy_kwh += load_kw * self._hours
        self.cost += load_kw * (self._hours * price)
        self.degree_hours += discomfort_c * self._hours


def home_rows(
    names: Sequence[str], groups: Sequence[str], market: Meters, twins: Meters, rent: float
) -> list[HomeRow]:
    discomforts = zip(market.degree_hours.tolist(), twins.degree_hours.tolist(), strict=True)
    return [
        HomeRow(
            name=names[at],
            energy_kwh=float(market.energy_kwh[at]),
            cost=float(market.cost[at]),
            uncontrolled_energy_kwh=float(twins.energy_kwh[at]),
            uncontrolled_cost=float(twins.cost[at]),
            discomfort_degree_hours=discomfort[0] if discomfort else None,
            uncontrolled_discomfort_degree_hours=discomfort[1] if discomfort else None,
            cost_after_rebate=float(market.cost[at]) - rent / len(names),
            group=groups[at],
        )
        for at, discomfort in zip_longest(range(len(names)), discomforts)
    ]
