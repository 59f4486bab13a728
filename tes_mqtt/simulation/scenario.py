"""Everything that a simulation can be told, by flag or in a scenario file."""

from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Self

from pydantic import model_validator

from tes_mqtt.bidders.catalog import BidderSettings
from tes_mqtt.errors import UserError, setting
from tes_mqtt.market.zones import outermost_first
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.settings.feeder import KW_PER_HOME, FeederTerms, short_price
from tes_mqtt.settings.fields import key
from tes_mqtt.settings.simulation import SimulationSettings
from tes_mqtt.settings.tomlfile import read_toml
from tes_mqtt.simulation.guests import MAX_CUSTOMERS, CustomerSettings
from tes_mqtt.simulation.population import Ownership, Population

_PATHS = ("gridlabd", "weather", "prices", "loads", "out", "broker_ca", "broker_password_file")


class Scenario(SimulationSettings):
    population: Population = key("The ranges from which each home's properties are drawn.", Population())
    ownership: Ownership = key("The share of the homes that has each appliance.", Ownership())
    customers: list[CustomerSettings] = key("Bidders that buy beside the homes.", [], max_length=1000)
    suppliers: list[BidderSettings] = key("Bidders that sell, in an auction.", [], max_length=1000)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(table.count for table in self.customers) > MAX_CUSTOMERS:
            raise ValueError(f"the counts of [[customers]] add up to more than {MAX_CUSTOMERS:,}")
        for name in ("houses", "ownership", "loads"):
            if self.gridlabd and name in self.model_fields_set:
                raise ValueError(f"the model of {setting('gridlabd')} has the houses; leave out {name}")
        if self.population.other_load == "calendar" and (self.loads or self.gridlabd):
            source = setting("loads" if self.loads else "gridlabd")
            raise ValueError(f"{source} gives the homes' other load; leave out other_load")
        if self.population.sizing == "weather" and not self.weather:
            raise ValueError(f'sizing = "weather" needs the file of {setting("weather")}')
        for name in ("houses", "gridlabd", "zones"):
            if self.network and name in self.model_fields_set and getattr(self, name):
                raise ValueError(
                    f"{setting('network')} gives the homes and the zones; leave out {setting(name)}"
                )
        for name, count in Counter(zone.name for zone in self.zones).items():
            if count > 1:
                raise ValueError(f"two zones are named {name}")
        outermost_first({zone.name: zone.parent for zone in self.zones})
        if self.has_zones and self.method == "iterative":
            raise ValueError(
                f"zones need whole curves; leave out {setting('method')}, or give {setting('no_zones')}"
            )
        if not self.network and any(table.bus is not None for table in self.customers):
            raise ValueError(f"a customer's bus needs {setting('network')}")
        if self.attack and self.insider:
            raise ValueError(
                f"{setting('attack')} and {setting('insider')} cannot be scored in one run; choose one"
            )
        for name in ("attack", "insider", "dashboard"):
            if getattr(self, name) and self.cycles_per_encryption != 1:
                skipping = " and ".join(
                    setting(each) for each in ("plain", "encrypt_every") if getattr(self, each)
                )
                raise ValueError(f"{setting(name)} needs the messages of every cycle; leave out {skipping}")
        return self

    @property
    def has_zones(self) -> bool:
        return bool(self.zones or self.network) and not self.no_zones

    @property
    def cycles_per_encryption(self) -> int | None:
        """None if no cycle is encrypted."""
        return self.encrypt_every or (None if self.plain else 1)

    def warnings(self) -> list[str]:
        limits = [self.export_capacity_kw, self.network, *(zone.export_capacity_kw for zone in self.zones)]
        found = []
        if any(limit is not None for limit in limits) and self.ownership.solar and self.grid.price_min >= 0:
            found.append(
                "panels curtail only at prices below 0; to hold the export limit, lower price_min in [grid]"
            )
        owned = self.ownership
        if self.outlook and (self.gridlabd or not (owned.ev or owned.battery or owned.water_heater)):
            why = "[ownership] gives them no car, battery or water heater"
            if self.gridlabd:
                why = "a GridLAB-D house bids only its heating and cooling"
            found.append(f"the houses do not plan on the outlook, because {why}")
        return found

    def clearing_rule(self, *, has_suppliers: bool) -> Rule:
        """Suppliers may also be given as objects, which a scenario does not hold."""
        rule = self.rule or (Rule.AUCTION if has_suppliers else Rule.FEEDER)
        if rule is Rule.FEEDER:
            if has_suppliers:
                raise UserError('under the feeder rule the feeder is the only supplier; use rule = "auction"')
            return rule
        if not has_suppliers:
            raise UserError("an auction needs [[suppliers]]")
        for name in ("capacity_kw", "export_capacity_kw", "network", "zones"):
            if getattr(self, name) not in (None, []):
                raise UserError(
                    f"{name} belongs to the feeder rule; in an auction the suppliers set the limit"
                )
        return rule

    def feeder_terms(
        self, base_price: Decimal, customers: int, rated_kw: Decimal | None = None
    ) -> FeederTerms:
        """`rated_kw` is what a network's head can carry, either way."""
        export_kw = rated_kw if self.ownership.solar or self.max_export_kw else None
        return FeederTerms.model_construct(  # Not checked again, since a run makes these for every cycle.
            base_price=short_price(base_price),
            capacity_kw=(rated_kw or KW_PER_HOME * customers)
            if self.capacity_kw is None
            else self.capacity_kw,
            export_capacity_kw=export_kw if self.export_capacity_kw is None else self.export_capacity_kw,
            reserve_kw=self.reserve_kw,
        )

    @classmethod
    def from_file(cls, path: Path) -> Self:
        """Paths in the file are relative to it."""
        scenario = read_toml(path, cls)
        given = [name for name in _PATHS if name in scenario.model_fields_set]
        paths: dict[str, object] = {name: path.parent / getattr(scenario, name) for name in given}
        if scenario.network and not scenario.network.isidentifier():
            paths["network"] = str((path.parent / scenario.network).absolute())
        return scenario.model_copy(update=paths)
