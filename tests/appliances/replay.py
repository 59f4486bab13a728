"""GridLAB-D's default house, run by our own thermostat through a day that GridLAB-D recorded."""

import numpy as np
import pytest

from tes_mqtt.appliances.house.building import Building, Construction
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.appliances.house.thermostats import State

BUILDING = Building.of(Construction(floor_area_ft2=np.array([2500.0])))
ONE = np.ones(1)


def ramp(preferred_f, reach_f=1, heats=False):
    return Ramp(
        preferred_f=preferred_f * ONE,
        max_above_f=reach_f * ONE,
        max_below_f=reach_f * ONE,
        comfort=ONE,
        typical_price=0,
        price_spread=1,
        heats=heats,
    )


def settled(degrees_f, heating=None):
    return State(
        temperatures_f=np.full((2, 1), float(degrees_f)),
        running=ONE < 0,
        seconds_since_switch=ONE * np.inf,
        heating=heating and ONE > 0,
    )


def own_thermostat(house, state, minutes, step_seconds):
    """The largest error in the air's temperature, the number of starts, and the day's kWh.

    Each of `minutes` is the surroundings, and the air that GridLAB-D had at its start.
    """
    error = starts = kwh = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tes_mqtt.appliances.house.model._LONGEST_STEP_SECONDS", step_seconds)
        for around, air_f in minutes:
            error = max(error, abs(state.air_f.item() - air_f))
            was_running = state.running.item()
            state, kw = house.advance(state, around, 60, house.setpoints_f(state, 60, 0))
            starts += bool(state.running.item() and not was_running)
            kwh += kw.item() / 60
    return error, starts, kwh
