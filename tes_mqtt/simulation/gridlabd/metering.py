"""Runs one copy of a model through a cycle, and measures what the study reports."""

from collections.abc import Callable

import numpy as np

from tes_mqtt.appliances.house.building import Floats
from tes_mqtt.simulation.gridlabd.power_flow import PowerFlow
from tes_mqtt.simulation.gridlabd.simulator import Simulator
from tes_mqtt.simulation.gridlabd.thermostats import Installation
from tes_mqtt.simulation.plant import HomesCycle, Metered


class MeteredModel:
    def __init__(self, simulator: Simulator, installation: Installation, steps: int) -> None:
        self.flow = PowerFlow(simulator)
        self._simulator, self._installation, self._steps = simulator, installation, steps

    def run_cycle(self, owners_f: Floats, after_step: Callable[[], None] = lambda: None) -> HomesCycle:
        """`owners_f` holds the owners' heating and cooling setpoints, from which discomfort is measured."""
        simulator, flow, unit = self._simulator, self.flow, self._installation
        homes_kw, hvac_kw, samples = [], [], []
        for _ in range(self._steps):
            homes_kw.append(simulator.numbers("house", "panel.power"))
            hvac_kw.append(simulator.numbers("house", "hvac_load").sum())
            if flow.heads:
                samples.append((flow.load_kw(), flow.losses_kw(), flow.lowest_voltage_pu()))
            simulator.step()
            after_step()
        feeder = None
        if samples:
            load_kw, losses_kw, _ = np.mean(samples, axis=0).tolist()
            feeder = Metered(
                load_kw=load_kw, losses_kw=losses_kw, min_voltage_pu=min(each[2] for each in samples)
            )
        air_f = simulator.numbers("house", "air_temperature")
        beyond_f = np.maximum(unit.can_heat * (owners_f[0] - air_f), unit.can_cool * (air_f - owners_f[1]))
        return HomesCycle(
            load_kw=np.mean(homes_kw, axis=0),
            indoor_c=(air_f - 32) / 1.8,
            discomfort_c=np.maximum(beyond_f - unit.deadband_f / 2, 0) / 1.8,
            appliances_kw={"hvac": float(np.mean(hvac_kw))},
            feeder=feeder,
        )


def feeder_kw(cycle: HomesCycle) -> float:
    return cycle.feeder.load_kw if cycle.feeder else float(cycle.load_kw.sum())
