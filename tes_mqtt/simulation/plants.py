"""The plant that a scenario asks for, and the schedule that drives it."""

from tes_mqtt.market.grid import PriceGrid
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.simulation.neighbourhood import Neighbourhood
from tes_mqtt.simulation.plant import Plant
from tes_mqtt.simulation.scenario import Scenario
from tes_mqtt.simulation.schedule import Schedule, make_schedule


def open_plant(scenario: Scenario, grid: PriceGrid, rule: Rule) -> tuple[Schedule, Plant]:
    if scenario.gridlabd:
        from tes_mqtt.simulation.gridlabd.plant import open_model  # It needs an extra.

        return open_model(scenario, grid)
    schedule = make_schedule(scenario)
    return schedule, Neighbourhood(
        scenario.houses,
        scenario.population,
        scenario.seed,
        schedule.weather,
        grid,
        scenario.grid.decimals,
        schedule.starts[0],
        scenario.cycle_seconds,
        ownership=scenario.ownership,
        exports=rule is Rule.FEEDER,
    )
