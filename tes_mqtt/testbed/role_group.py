"""Roles that share one process and one virtual clock."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from tes_mqtt.market.bidding import Award
from tes_mqtt.market.curves import Curve
from tes_mqtt.protocol.device.role import Device
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.effects import (
    Alarm,
    BidWanted,
    Effect,
    Fetch,
    Message,
    Now,
    PriceChanged,
    Publish,
    PublishEach,
    Refused,
    Role,
    Save,
)
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind, kind_of_topic

# Roles take each step in groups, so that the code stays in the processor's cache and a broker wakes less.
GROUP = 16


@dataclass
class Happenings:
    """What a group's roles did since it was last asked."""

    notices: list[tuple[str, Refused | Alarm | Save]] = field(default_factory=list)  # By role.
    awards: dict[str, Award] = field(default_factory=dict)
    next_deadline: int | None = None


def addressee(topic: str, manifest: Manifest) -> str | None:
    """Who subscribes to a topic. None stands for every device and aggregator."""
    levels = topic.split("/")
    match kind_of_topic(topic):
        case Kind.BID:
            return levels[5]
        case Kind.PARTIAL | Kind.CLAIM:
            return manifest.body.root
        case Kind.SUM | Kind.VERDICT:
            return COORDINATOR
        case Kind.PRICE | Kind.RESEND:
            return levels[3]
    return None


class RoleGroup:
    def __init__(self, roles: Sequence[Role], send: Callable[[Iterable[Publish]], None]) -> None:
        self.roles = {role.name: role for role in roles}
        self._manifest = roles[0].manifest
        self._send = send
        self._now = Now(0, 0)
        self._curves: Mapping[str, Curve] = {}
        self._happenings = Happenings()

    def subscriptions(self) -> list[str]:
        return list(dict.fromkeys(topic for role in self.roles.values() for topic in role.subscriptions()))

    def set_time(self, milliseconds: int, curves: Mapping[str, Curve] | None = None) -> None:
        """`curves` is what each device will bid when asked. One that is left out stays silent."""
        self._now = Now(milliseconds, milliseconds)
        if curves is not None:
            self._curves = curves

    def tick(self) -> None:
        for role in self.roles.values():
            self._act([(role, role.tick(self._now))])

    def deliver(self, messages: Sequence[Message]) -> None:
        if len(self.roles) == 1:
            self._act([(role, role.receive_all(messages, self._now)) for role in self.roles.values()])
            return
        for message in messages:
            name = addressee(message.topic, self._manifest)
            receivers = iter([self.roles[name]] if name in self.roles else self.roles.values())
            while group := list(islice(receivers, GROUP)):
                self._act([(role, role.receive(message, self._now)) for role in group])

    def happenings(self) -> Happenings:
        past, self._happenings = self._happenings, Happenings()
        deadlines = (role.next_deadline() for role in self.roles.values())
        past.next_deadline = min((each for each in deadlines if each is not None), default=None)
        return past

    def _act(self, answers: list[tuple[Role, list[Effect]]]) -> None:
        if outgoing := [messages for role, effects in answers for messages in self._apply(role, effects)]:
            self._send(chain.from_iterable(outgoing))

    def _apply(self, role: Role, effects: list[Effect]) -> Iterator[Iterable[Publish]]:
        for effect in effects:
            if isinstance(effect, Publish):
                yield [effect]
            elif isinstance(effect, PublishEach):
                yield effect.messages
            elif isinstance(effect, BidWanted):
                if isinstance(role, Device) and (curve := self._curves.get(role.name)):
                    yield from self._apply(role, role.submit(effect.request.cycle, curve, self._now))
            elif isinstance(effect, PriceChanged):
                if effect.award:
                    self._happenings.awards[role.name] = effect.award
            elif isinstance(effect, Fetch):
                pass  # A testbed has one manifest, so only a forgery can ask for another.
            elif not (isinstance(effect, Save) and isinstance(role, Device)):
                self._happenings.notices.append((role.name, effect))
