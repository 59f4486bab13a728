"""A device for each GridLAB-D house: it bids its heating and cooling, and moves the setpoints."""

import numpy as np

from tes_mqtt.appliances.house.building import Floats
from tes_mqtt.appliances.house.heating import recovery_limit_f
from tes_mqtt.appliances.house.ramp import Ramp
from tes_mqtt.simulation.gridlabd.forecast import Forecaster
from tes_mqtt.simulation.gridlabd.thermostats import Installation, Thermostats


class Devices:
    def __init__(
        self, thermostats: Thermostats, installation: Installation, ramp: Ramp, step_seconds: int, steps: int
    ) -> None:
        self._thermostats, self._installation, self._ramp = thermostats, installation, ramp
        self._steps, self._cycle_seconds = steps, steps * step_seconds
        self._forecaster = Forecaster(installation, thermostats.read(), step_seconds)

    def observe(self) -> None:
        """Once a step."""
        self._forecaster.observe(self._thermostats.read())

    def forecast_kw(self, prices: Floats) -> Floats:
        """A row of houses for each price. NaN stands for no price."""
        return self._forecaster.mean_kw(*self._setpoints_f(prices[:, np.newaxis]), self._steps)

    def steer(self, prices: Floats) -> None:
        """One price for each house. A house with NaN gets its owner's setpoints back."""
        self._thermostats.write(np.array(self._setpoints_f(prices)))

    def _setpoints_f(self, prices: Floats) -> tuple[Floats, Floats]:
        (heating_f, cooling_f), deadband_f = self._thermostats.owners_f, self._installation.deadband_f
        has_price = ~np.isnan(prices)
        # A high price moves the two apart. A low one draws them together, as far as the deadband allows.
        apart_f = np.where(has_price, self._ramp.setpoints_f(prices) - self._ramp.preferred_f, 0)
        apart_f = np.maximum(apart_f, np.minimum((deadband_f + 0.1 - cooling_f + heating_f) / 2, 0))
        air_f = self._forecaster.reading.air_f
        highest_f = recovery_limit_f(self._thermostats.standing_f[0], air_f, deadband_f, self._cycle_seconds)
        return np.where(has_price, np.minimum(heating_f - apart_f, highest_f), heating_f), cooling_f + apart_f
