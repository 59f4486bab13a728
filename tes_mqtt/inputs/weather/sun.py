"""Direct and diffuse sun, where a file gives only part of them."""

from math import cos, isnan, pi, radians, sin

from tes_mqtt.inputs.series import Site
from tes_mqtt.inputs.tables.dates import DAY

_SOLAR_CONSTANT = 1367.0
_YEAR_DAYS = 365.2422
_LOW_SUN = 0.065  # Of the zenith's cosine. Dividing by less would turn a little twilight into a fierce beam.


def cos_zenith(site: Site, seconds: float) -> float:
    """At `seconds` since 1970 in UTC; good to about a degree."""
    day = _day_of_year(seconds)
    declination = 0.40928 * sin(2 * pi * (284 + day) / 365)
    angle = 2 * pi * (day - 81) / 364
    equation_of_time = 9.87 * sin(2 * angle) - 7.53 * cos(angle) - 1.5 * sin(angle)  # Minutes.
    hour_angle = radians(seconds % DAY / 240 + site.longitude + equation_of_time / 4 - 180)
    latitude = radians(site.latitude)
    return sin(latitude) * sin(declination) + cos(latitude) * cos(declination) * cos(hour_angle)


def complete(site: Site, seconds: float, ghi: float, dni: float, dhi: float) -> tuple[float, float]:
    """DNI and DHI, with either or both worked out from GHI where they are NaN."""
    if isnan(ghi) or not (isnan(dni) or isnan(dhi)):
        return dni, dhi
    height = cos_zenith(site, seconds)
    if not isnan(dni):
        return dni, max(ghi - dni * max(height, 0), 0)
    if height < _LOW_SUN:
        return 0.0, ghi if isnan(dhi) else dhi
    above_air = _SOLAR_CONSTANT * (1 + 0.033 * cos(2 * pi * _day_of_year(seconds) / 365))
    if isnan(dhi):
        dhi = ghi * _diffuse_fraction(ghi / (above_air * height))
    return min(max(ghi - dhi, 0) / height, above_air), dhi


def _day_of_year(seconds: float) -> float:
    return seconds / DAY % _YEAR_DAYS + 0.5


def _diffuse_fraction(clearness: float) -> float:
    """Erbs, Klein and Duffie (1982)."""
    if clearness <= 0.22:
        return 1 - 0.09 * clearness
    if clearness > 0.8:
        return 0.165
    return 0.9511 - 0.1604 * clearness + 4.388 * clearness**2 - 16.638 * clearness**3 + 12.336 * clearness**4
