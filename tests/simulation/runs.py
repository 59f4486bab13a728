"""Simulations in memory, with keys too short for anything but a test."""

from tes_mqtt.simulation.run import Simulation
from tes_mqtt.simulation.scenario import Scenario

HOT_AFTERNOON = "2009-08-16T15:00"


def run(endpoint=None, guests=(), **settings):
    """The rows and the digest."""
    scenario = Scenario(**settings)
    if not scenario.proofs:
        scenario = scenario.model_copy(update={"key_bits": 256})
    with Simulation(scenario, guests=guests, strict=True) as simulation:
        return list(simulation.run(endpoint)), simulation.digest
