"""The folders of a new lab market."""

import secrets
import shlex
import shutil
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from tes_mqtt.bidders.catalog import sample_profile
from tes_mqtt.cli.terminal import progress
from tes_mqtt.crypto.paillier import MAX_BITS, SECURE_BITS
from tes_mqtt.errors import UserError
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import to_units
from tes_mqtt.protocol.founding import Founding, found_market
from tes_mqtt.protocol.keyring import Keyring
from tes_mqtt.protocol.manifest import MAX_AGGREGATORS, Manifest
from tes_mqtt.protocol.rules import MAX_DEVICES, Rule, Rules
from tes_mqtt.protocol.stamp import COORDINATOR, REGISTRAR
from tes_mqtt.runtime.design import Cryptography, choose_min_bidders, make_grid, make_rules
from tes_mqtt.runtime.endpoint import Endpoint
from tes_mqtt.runtime.folder import create_folder
from tes_mqtt.runtime.settings import (
    BrokerSettings,
    FeederSettings,
    Kilowatts,
    Name,
    ParticipantSettings,
    PricePerKwh,
    RoleName,
    key_to_text,
)

_DECIMALS = 2
_KW_PER_CUSTOMER = Decimal("3.5")
_BASE_PRICE = Decimal("0.06")

_Count = Annotated[int, Field(ge=0, le=MAX_DEVICES)]


class LabPlan(Cryptography):
    key_bits: Annotated[int, Field(ge=SECURE_BITS, le=MAX_BITS, multiple_of=2)] = 3072
    devices: _Count = 6
    suppliers: _Count = 0
    cycle_seconds: Annotated[Decimal, Field(ge=Decimal("0.2"), le=3600, decimal_places=3)] = Decimal(300)
    gate_seconds: Annotated[Decimal, Field(gt=0, le=3600, decimal_places=3)] | None = None
    broker: str = "mqtt://127.0.0.1:1883"
    aggregators: Annotated[int, Field(ge=1, le=MAX_AGGREGATORS)] = 1
    market: Name = Field(default_factory=lambda: f"lab-{secrets.token_hex(3)}")
    max_devices: Annotated[int, Field(ge=1, le=MAX_DEVICES)] | None = None
    min_bidders: Annotated[int, Field(ge=1, le=MAX_DEVICES)] | None = None
    max_demand_kw: Kilowatts = Decimal(15)
    max_supply_kw: Kilowatts = Decimal(50)
    price_min: PricePerKwh = Decimal(0)
    price_max: PricePerKwh = Decimal(1)
    price_step: PricePerKwh = Decimal("0.01")


def create_lab(folder: Path, plan: LabPlan) -> Manifest:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} already exists and is not an empty folder; init never overwrites keys")
    Endpoint.from_url(plan.broker)
    rules = _rules(plan)
    sides = {f"house-{number}": Side.DEMAND for number in range(1, plan.devices + 1)}
    sides |= {f"supplier-{number}": Side.SUPPLY for number in range(1, plan.suppliers + 1)}
    folder.mkdir(parents=True, exist_ok=True)
    try:
        founding = found_market(
            plan.market,
            rules,
            sides,
            plan.signature,
            plan.key_bits,
            leaves=plan.aggregators if plan.aggregators > 1 else 0,
            track=lambda names: progress(names, "Making keys", len(sides)),
        )
        _write_folders(folder, plan, founding)
    except BaseException:
        for entry in folder.iterdir():  # It was empty, and half a market is of no use.
            shutil.rmtree(entry, ignore_errors=True)
        raise
    return founding.manifest


def describe_lab(folder: Path, plan: LabPlan, manifest: Manifest) -> str:
    where, endpoint = shlex.quote(str(folder)), Endpoint.from_url(plan.broker)
    lines = [
        f"Made the {manifest.rules.rule} market {manifest.market} in {where}: {plan.devices:,} customers, "
        f"{plan.suppliers:,} suppliers, a cycle every {plan.cycle_seconds} s, broker {endpoint.url}.",
        "Next, each in a terminal of its own:",
    ]
    if endpoint.is_loopback and not endpoint.tls:
        lines.append(f"  tes-mqtt broker --port {endpoint.port}    # unless a broker is there already")
    lines.append(f"  tes-mqtt run {where} --dashboard 8080    # or each folder in it, on its own host")
    return "\n".join(lines)


def _rules(plan: LabPlan) -> Rules:
    enrolled = plan.devices + plan.suppliers
    if enrolled > (plan.max_devices or MAX_DEVICES):
        raise UserError(
            f"{enrolled:,} devices are more than the limit of {plan.max_devices or MAX_DEVICES:,}"
        )
    return make_rules(
        plan,
        make_grid(plan.price_min, plan.price_max, plan.price_step),
        Rule.AUCTION if plan.suppliers else Rule.FEEDER,
        decimals=_DECIMALS,
        max_devices=plan.max_devices or min(max(1000, enrolled * 5 // 4), MAX_DEVICES),
        max_units={
            Side.DEMAND: to_units(plan.max_demand_kw, _DECIMALS),
            Side.SUPPLY: to_units(plan.max_supply_kw, _DECIMALS),
        },
        min_bidders=choose_min_bidders(plan.min_bidders, plan.devices, plan.suppliers),
        cycle_ms=to_units(plan.cycle_seconds, 3),
        gate_ms=None if plan.gate_seconds is None else to_units(plan.gate_seconds, 3),
    )


def _write_folders(folder: Path, plan: LabPlan, founding: Founding) -> None:
    manifest, roster = founding.manifest, founding.roster

    def write(place: str, role: RoleName, name: str, keyring: Keyring, **more: Any) -> None:
        settings = ParticipantSettings(
            role=role,
            market=manifest.market,
            name=name,
            registrar=key_to_text(manifest.registrar),
            broker=BrokerSettings(url=plan.broker),
            **more,
        )
        create_folder(folder / place, settings, keyring, manifest, None if role == "device" else roster)

    write(REGISTRAR, "registrar", REGISTRAR, Keyring((founding.registrar,)))
    capacity = _KW_PER_CUSTOMER * max(plan.devices, manifest.rules.min_bidders)
    feeder = FeederSettings(base_price=_BASE_PRICE, capacity_kw=capacity, reserve_kw=_KW_PER_CUSTOMER)
    write(
        COORDINATOR,
        "coordinator",
        COORDINATOR,
        founding.coordinator,
        feeder=None if plan.suppliers else feeder,
    )
    for name, keyring in founding.aggregators.items():
        write(name if name == manifest.body.root else f"leaves/{name}", "aggregator", name, keyring)
    for number, (name, member) in enumerate(progress(roster.members.items(), "Writing", len(roster.members))):
        profile = sample_profile(member.side, number if member.side is Side.DEMAND else number - plan.devices)
        keyring = Keyring((founding.devices[name],))
        write(
            f"devices/{name}",
            "device",
            name,
            keyring,
            side=member.side,
            aggregator=member.aggregator,
            bidder=profile,
        )
