"""The panels against an answer that pvlib gave once."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tes_mqtt.appliances.house.gains import sun_direction
from tes_mqtt.appliances.solar import Panels
from tes_mqtt.inputs.weather.reader import read_weather
from tests.needs import shared_file

# kWh in a year, by tilt and azimuth. From pvlib 0.16.1's ModelChain at the middle of each hour: PVWatts
# modules (5 kW, -0.37 %/°C), inverter (5 / 1.15 kW) and losses; the Hay-Davies sky; albedo 0.2; the
# "physical" reflection; and SAPM's cell temperature for open_rack_glass_polymer.
PVLIB_KWH = {(20, 180): 6040.2, (35, 225): 5746.8, (45, 90): 4805.0}


@pytest.mark.slow
def test_a_year_of_sun_in_columbus_agrees_with_pvlib():
    weather = read_weather(shared_file("data/weather/OH-Columbus_Port_Columbus_Intl_A.tmy3"))
    tilts, azimuths = np.transpose(list(PVLIB_KWH))
    rated_kw = np.full(3, 5.0)
    panels = Panels(
        rated_kw=rated_kw,
        inverter_kw=rated_kw / 1.15,
        tilt_degrees=tilts,
        azimuth_degrees=azimuths,
        price_spread=1,
    )
    hours = (datetime(2009, 1, 1, 5, 30, tzinfo=UTC) + timedelta(hours=hour) for hour in range(8760))
    kwh = sum(panels.available_kw(weather.at(when), sun_direction(weather.site, when)) for when in hours)
    assert kwh == pytest.approx(list(PVLIB_KWH.values()), rel=0.03)
