"""From one cycle of the plant to the physical columns of cycles.csv."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tes_mqtt.simulation.plant import Floats, HomesCycle, PlantCycle


def physical_columns(cycle: PlantCycle, customers_kw: Floats, customers_at_base_kw: Floats) -> dict[str, Any]:
    market, twins = cycle.market, cycle.twins
    parts = {f"{name}_kw": float(kw) for name, kw in market.appliances_kw.items()}
    if customers_kw.size:
        parts["customers_kw"] = float(customers_kw.sum())
    load_kw = _feeder_kw(market) + float(customers_kw.sum())
    cars = market.departure_charge
    return parts | {
        "load_kw": load_kw,
        "uncontrolled_kw": _feeder_kw(twins) + float(customers_at_base_kw.sum()),
        "billed_kw": float(market.load_kw.sum() + customers_kw.sum()),
        "other_kw": load_kw - sum(parts.values()),
        "outdoor_c": cycle.outdoor_c,
        "indoor_min_c": _of(np.min, market.indoor_c),
        "indoor_mean_c": _of(np.mean, market.indoor_c),
        "indoor_max_c": _of(np.max, market.indoor_c),
        "uncontrolled_indoor_mean_c": _of(np.mean, twins.indoor_c),
        "curtailed_kw": market.curtailed_kw,
        "hot_water_min_c": _of(np.min, market.hot_water_c),
        "hot_water_mean_c": _of(np.mean, market.hot_water_c),
        "uncontrolled_hot_water_min_c": _of(np.min, twins.hot_water_c),
        "battery_charge_min": _of(np.min, market.battery_charge),
        "battery_charge_mean": _of(np.mean, market.battery_charge),
        "battery_charge_max": _of(np.max, market.battery_charge),
        "departures": None if cars is None else cars.size,
        "departure_charge_min": _of(np.min, cars),
        "departure_charge_mean": _of(np.mean, cars),
        "late_cars": None if cars is None else market.late_cars,
        "losses_kw": market.feeder and market.feeder.losses_kw,
        "min_voltage_pu": market.feeder and market.feeder.min_voltage_pu,
        "uncontrolled_losses_kw": twins.feeder and twins.feeder.losses_kw,
        "uncontrolled_min_voltage_pu": twins.feeder and twins.feeder.min_voltage_pu,
    }


def _feeder_kw(homes: HomesCycle) -> float:
    return homes.feeder.load_kw if homes.feeder else float(homes.load_kw.sum())


def _of(statistic: Callable[[Floats], Any], values: Floats | None) -> float | None:
    return None if values is None or not values.size else float(statistic(values))
