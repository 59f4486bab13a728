"""How a cycle's result is written down, and how it is told to each device."""

from collections.abc import Iterator
from itertools import chain, islice

from tes_mqtt.crypto.signatures import SigningKey
from tes_mqtt.market.clearing import Clearing, Status
from tes_mqtt.market.numbers import plain
from tes_mqtt.protocol.coordinator.decision import Decision
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.documents.roster import Roster
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.protocol.records import CoordinatorState, Outcome
from tes_mqtt.protocol.wire.bodies import Fallback, Price, Share, capped
from tes_mqtt.protocol.wire.envelope import signer_for_each
from tes_mqtt.protocol.wire.stamp import COORDINATOR, EVERYONE, Kind, topic

_SILENT_NAMES_KEPT = 100


def conclude(
    state: CoordinatorState,
    decision: Decision,
    result: Clearing | Fallback,
    rules: Rules,
    roster: Roster,
    now: int,
    verdict: bytes | None = None,
) -> tuple[CoordinatorState, Outcome]:
    cleared = result if isinstance(result, Clearing) else Clearing(Status.FALLBACK)
    price = Price(
        status=cleared.status,
        reason=result if isinstance(result, Fallback) else None,
        price=None if cleared.index is None else plain(rules.grid.price(cleared.index)),
        demand_share=Share.of(cleared.demand_share),
        supply_share=Share.of(cleared.supply_share),
        counted=False,
        start=state.opening.start,
        end=state.opening.end,
        # It stands until the next cycle's outcome is due, so that devices are never without one.
        valid_until=state.opening.end + rules.deadline_ms,
        sent=now,
        verdict=verdict,
    )
    members = decision.members or {}
    bidders = set(chain.from_iterable(members.values()))
    # An impossible sum is not kept: a malformed plaintext may have been built to expose something.
    sums = decision.sums if isinstance(result, Clearing) else {}
    outcome = Outcome(
        manifest=state.position.manifest,
        cycle=state.position.cycle,
        decision=price,
        decimals=rules.decimals,
        quantity=cleared.quantity,
        terms=state.terms,
        bids={side: len(names) for side, names in members.items()},
        enrolled=len(roster.members),
        silent=list(islice((name for name in roster.members if name not in bidders), _SILENT_NAMES_KEPT)),
        curves={side: [known.get(index) for index in range(rules.points)] for side, known in sums.items()},
        refusals=capped(decision.refusals),
        rounds=decision.round + 1,
        invalid=decision.invalid[:_SILENT_NAMES_KEPT],
    )
    return state.model_copy(update={"decision": price, "counted": sorted(bidders)}), outcome


def price_messages(
    key: SigningKey, manifest: Manifest, state: CoordinatorState, roster: Roster, now: int
) -> Iterator[Publish]:
    assert state.decision is not None
    at, bidders = state.position, set(state.counted)
    as_counted = state.decision.model_copy(update={"counted": state.decision.status is not Status.FALLBACK})
    expiry = (state.decision.valid_until - now) // 1000 + 1
    stamp = manifest.stamp(Kind.PRICE, COORDINATOR, EVERYONE, at)
    before, _, after = topic(manifest.market, Kind.PRICE).partition("+")
    silent = (name for name in roster.members if name not in bidders)
    for names, price in ((state.counted, as_counted), (silent, state.decision)):
        sign_for = signer_for_each(key, stamp, price)
        for name in names:
            yield Publish(before + name + after, sign_for(name), True, expiry)
