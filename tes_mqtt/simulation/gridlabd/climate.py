"""A model's weather, for the bidders that stand beside its houses."""

from datetime import datetime, tzinfo

from tes_mqtt.inputs.series import COLUMBUS, SQUARE_FEET_PER_M2, Conditions, Weather, celsius
from tes_mqtt.simulation.gridlabd.simulator import Simulator


class ModelWeather(Weather):
    """GridLAB-D shows only the present, so that is the answer whatever time is asked for."""

    def __init__(self, simulator: Simulator, zone: tzinfo) -> None:
        self._has_climate = bool(simulator.names("climate"))
        self.site, self.zone, self.span = COLUMBUS, zone, None
        self.description = "the model's own" if self._has_climate else "GridLAB-D's constant default"
        self._simulator = simulator
        self._conditions = Conditions(0, 0, 0, 0)

    def read(self) -> Conditions:
        def sun_w_m2(key: str) -> float:
            return SQUARE_FEET_PER_M2 * float(number("climate", key)[0]) if self._has_climate else 0

        number = self._simulator.numbers
        self._conditions = Conditions(
            celsius(float(number("house", "outdoor_temperature")[0])),
            float(number("house", "outdoor_rh")[0]) / 100,
            sun_w_m2("solar_direct"),
            sun_w_m2("solar_diffuse"),
        )
        return self._conditions

    def at(self, when: datetime) -> Conditions:
        return self._conditions

    def nearest(self, when: datetime) -> Conditions:
        return self._conditions
