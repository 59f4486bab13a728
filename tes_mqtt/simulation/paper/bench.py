"""One cycle of the real roles, with every message passed by hand so that it can be read, changed or timed."""

from collections.abc import Iterable, Iterator

from tes_mqtt.market.curves import Side
from tes_mqtt.protocol.aggregator import Aggregator
from tes_mqtt.protocol.batch import ParallelMap
from tes_mqtt.protocol.coordinator import Coordinator
from tes_mqtt.protocol.device import Device
from tes_mqtt.protocol.effects import Effect, Message, Now, Publish, PublishEach, Refused
from tes_mqtt.protocol.founding import ROOT_AGGREGATOR, Founding
from tes_mqtt.protocol.records import Terms
from tes_mqtt.protocol.rules import Rules, Scheme, default_timing


class Bench:
    def __init__(self, founding: Founding, cycle: int) -> None:
        manifest, rules = founding.manifest, founding.manifest.rules
        start = cycle * rules.cycle_ms
        self.now = Now(start, start)
        self.gate = Now(start + rules.gate_ms, start + rules.gate_ms)
        terms = Terms(base_price=rules.price_min, capacity=rules.max_devices * rules.max_demand)
        self.coordinator = Coordinator(founding.coordinator, manifest, founding.roster, lambda _: terms)
        self._founding = founding

    def open_cycle(self) -> Message:
        [opening] = sent(self.coordinator.tick(self.now))
        return opening

    def house(self, name: str) -> Device:
        """It blinds in the textbook way, with nothing prepared."""
        founding = self._founding
        return Device(name, Side.DEMAND, ROOT_AGGREGATOR, founding.devices[name], founding.manifest)

    def aggregator(self, opening: Message, verify: ParallelMap | None = None) -> Aggregator:
        """One that has heard the cycle open, and nothing else."""
        founding = self._founding
        keyring = founding.aggregators[ROOT_AGGREGATOR]
        role = Aggregator(ROOT_AGGREGATOR, keyring, founding.manifest, founding.roster, parallel_map=verify)
        accepted(role.receive(opening, self.now))
        return role


def bench_rules(rules: Rules, scheme: Scheme, points: int) -> Rules:
    """The day's rules, with slots still sized for all of its houses, for a cycle in which only a few bid."""
    changes = {"scheme": scheme, "points": points, "min_bidders": 1}
    return Rules.model_validate(rules.model_dump() | changes | default_timing(rules.cycle_ms, scheme))


def accepted(effects: list[Effect]) -> list[Effect]:
    """A refusal is quick, so one that went unnoticed would spoil a measurement."""
    for effect in effects:
        if isinstance(effect, Refused):
            raise RuntimeError(f"an honest message was refused as {effect.reason}: {effect.detail}")
    return effects


def sent(effects: Iterable[Effect]) -> Iterator[Message]:
    """Lazily, since prices are signed only as they are taken."""
    for effect in effects:
        if isinstance(effect, Publish):
            yield Message(effect.topic, effect.payload)
        elif isinstance(effect, PublishEach):
            yield from (Message(each.topic, each.payload) for each in effect.messages)
