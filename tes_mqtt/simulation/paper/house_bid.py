"""One house's point-wise bid with Paillier signatures, as the paper sends it."""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self

from tes_mqtt.crypto.signatures import Algorithm
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.numbers import from_units
from tes_mqtt.protocol.bodies import Bid
from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.envelope import read_envelope
from tes_mqtt.protocol.founding import ROOT_AGGREGATOR, Founding, found_market
from tes_mqtt.protocol.rules import Rules, Scheme
from tes_mqtt.simulation.paper.bench import Bench, accepted, bench_rules, sent
from tes_mqtt.simulation.paper.plan import Plan


class CiphertextPoint(NamedTuple):
    price: Decimal
    demand_kw: Decimal
    decrypted_kw: Decimal
    ciphertext: int


@dataclass(frozen=True)
class HouseBid:
    house: str
    curve: Curve
    founding: Founding
    bench: Bench
    opening: Message
    messages: list[Message]  # One for each price.

    @classmethod
    def make(cls, plan: Plan, rules: Rules, curve: Curve) -> Self:
        house = f"house-{plan.shown_house}"
        pointwise = bench_rules(rules, Scheme.POINTWISE, rules.points)
        founding = found_market(
            "paper", pointwise, {house: Side.DEMAND}, Algorithm.PAILLIER, plan.shown_key_bits
        )
        bench = Bench(founding, plan.shown_cycle)
        opening, device = bench.open_cycle(), bench.house(house)
        accepted(device.receive(opening, bench.now))
        messages = list(sent(device.submit(plan.shown_cycle, curve, bench.now)))
        return cls(house, curve, founding, bench, opening, messages)

    def ciphertexts(self) -> list[int]:
        """What the aggregator sees once it has taken the seals off."""
        [sealing], public = (
            self.founding.aggregators[ROOT_AGGREGATOR].sealing,
            self.founding.manifest.paillier,
        )
        values = []
        for message in self.messages:
            envelope = read_envelope(message.payload, len(message.payload))
            data = sealing.unseal(Bid.read(envelope.body).sealed, envelope.stamp.sealing_context())
            values += public.decode(data, 1)
        return values

    def points(self) -> list[CiphertextPoint]:
        rules, [key] = self.founding.manifest.rules, self.founding.coordinator.decryption
        return [
            CiphertextPoint(
                price,
                from_units(units, rules.decimals),
                from_units(int(key.decrypt(ciphertext)), rules.decimals),
                int(ciphertext),
            )
            for price, units, ciphertext in zip(
                rules.grid.prices, self.curve.units, self.ciphertexts(), strict=True
            )
        ]
