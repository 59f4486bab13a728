"""A scenario's weather and prices, and the cycles that they are to drive."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.builtin import BUILTIN_START, builtin_prices, builtin_weather
from tes_mqtt.inputs.prices.reader import read_prices
from tes_mqtt.inputs.series import Prices, Weather
from tes_mqtt.inputs.tables.zones import zone_from_flag
from tes_mqtt.inputs.weather.reader import read_weather
from tes_mqtt.market.numbers import EXACT
from tes_mqtt.protocol.timekeeping import moment
from tes_mqtt.simulation.scenario import Scenario

_YEARS = range(1971, 9000)
_FILE_OF = {"temperature_unit": "weather", "place": "weather", "price_node": "prices", "price_unit": "prices"}


@dataclass(frozen=True)
class Schedule:
    weather: Weather
    zone: tzinfo  # For display.
    first_cycle: int
    starts: list[datetime]  # UTC.
    base_prices: list[Decimal]  # Retail, per kWh.
    notes: list[str]  # What was understood.


def make_schedule(scenario: Scenario) -> Schedule:
    """Looks every cycle up, so that a gap in a file stops the run before it starts."""
    weather, prices = _read_inputs(scenario)
    notes = [f"weather: {weather.description}", f"prices: {prices.description}"]
    zone = prices.zone if scenario.prices and not scenario.weather and prices.zone else weather.zone
    zone = zone_from_flag(scenario.timezone) or zone
    spans = [span for span in (weather.span, prices.span) if span]
    seconds = scenario.cycle_seconds
    if scenario.start:
        start = _in_utc(scenario.start, zone)
        first = int(start.timestamp()) // seconds
        if moment(first * seconds * 1000) != start:
            notes.append(
                f"the start is moved back to the cycle's: {moment(first * seconds * 1000).astimezone(zone)}"
            )
    else:
        start = max(span[0] for span in spans) if spans else BUILTIN_START.replace(tzinfo=zone)
        first = -(-int(_in_utc(start, zone).timestamp()) // seconds)
    start = moment(first * seconds * 1000)
    # Adding a day to a local time keeps the clock time, so that day may have 23 or 25 hours.
    end = min([(start.astimezone(zone) + timedelta(days=1)).astimezone(UTC), *(span[1] for span in spans)])
    count = scenario.cycles or max(int((end - start).total_seconds()) // seconds, 1)
    starts, base_prices = [], []
    for number in range(first, first + count):
        starts.append(when := moment(number * seconds * 1000))
        weather.at(when)
        base_prices.append(EXACT.fma(scenario.retail_factor, prices.at(when), scenario.retail_adder))
    return Schedule(weather, zone, first, starts, base_prices, notes)


def _read_inputs(scenario: Scenario) -> tuple[Weather, Prices]:
    for key, file in _FILE_OF.items():
        if getattr(scenario, key) is not None and getattr(scenario, file) is None:
            raise UserError(f"--{key.replace('_', '-')} describes the file of --{file}, and none was given")
    weather, prices = builtin_weather(), builtin_prices()
    if scenario.weather:
        weather = read_weather(
            scenario.weather,
            unit=scenario.temperature_unit,
            zone=scenario.timezone,
            place=scenario.place,
            decimal=scenario.decimal,
            date_order=scenario.date_order,
        )
    if scenario.prices:
        prices = read_prices(
            scenario.prices,
            node=scenario.price_node,
            unit=scenario.price_unit,
            zone=scenario.timezone,
            decimal=scenario.decimal,
            date_order=scenario.date_order,
            default_zone=weather.zone,
        )
    return weather, prices


def _in_utc(start: datetime, zone: tzinfo) -> datetime:
    if start.year not in _YEARS:
        raise UserError(f"the start must lie between the years {_YEARS[0]} and {_YEARS[-1]}; set --start")
    if start.tzinfo is None:
        start = start.replace(tzinfo=zone)
        if start.utcoffset() != start.replace(fold=1).utcoffset():
            raise UserError(
                f"--start {start:%Y-%m-%dT%H:%M} falls in a clock change in {zone}; add its UTC offset"
            )
    return start.astimezone(UTC)
