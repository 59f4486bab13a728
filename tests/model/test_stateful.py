"""Any sequence of faults keeps the invariants, and the same search finds faults planted on purpose."""

import inspect
import sys
import textwrap
from random import Random

import pytest
from hypothesis import Phase, note, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tes_mqtt.protocol.aggregator.collection import Collection
from tes_mqtt.protocol.aggregator.role import Aggregator
from tes_mqtt.protocol.coordinator.role import Coordinator
from tes_mqtt.protocol.device.role import Device
from tes_mqtt.protocol.follower import Follower
from tes_mqtt.protocol.wire.envelope import Envelope
from tests.model.faults import FAULTS, MARKETS, Chaos


def search(markets, examples, **more):
    class FaultyMarket(RuleBasedStateMachine):
        @initialize(market=st.sampled_from(markets))
        def open_market(self, market):
            self.chaos = Chaos(market)

        @rule(seed=st.integers(0, 2**32))
        def suffer(self, seed):
            random = Random(f"{seed} {self.chaos.world.time}")
            fault = random.choice(FAULTS)
            note(fault)
            self.chaos.suffer(fault, random)

        def teardown(self):
            if hasattr(self, "chaos") and sys.exception() is None:
                self.chaos.heal(Random(0))

    run_state_machine_as_test(
        FaultyMarket, settings=settings(max_examples=examples, stateful_step_count=25, **more)
    )


def test_no_sequence_of_faults_breaks_an_invariant():
    search(list(MARKETS), 25)


PLANTED = {
    "dropped stamp check": (
        Follower._verify,
        {"if position and stamp.cycle < position.cycle:": "if False:"},
        "stale price|two sums",
    ),
    "dropped signature check": (Envelope.verify, {"raise forged(self.stamp)": "pass"}, "false price|bad sum"),
    "second sum": (Aggregator._release, {"Save((state, summary))": "Save((summary,))"}, "two sums"),
    "no minimum cohort": (
        Collection.withheld,
        {"if is_root and any(": "if False and any("},
        "cohort too small",
    ),
    "sums over different members": (
        Collection.withheld,
        {"if self.number > 0 and": "if False and"},
        "different members",
    ),
    "price that never expires": (
        Device.tick,
        {"effects.append(PriceChanged(None))": "pass"},
        "expired price",
    ),
    "unrecorded sleep": (Coordinator._begin, {"cycle > self._last_cycle + 1": "False"}, "no outcome"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_the_search_finds_a_planted_fault(name, monkeypatch):
    method, edits, complaint = PLANTED[name]
    source = textwrap.dedent(inspect.getsource(method))
    for sound, faulty in edits.items():
        assert sound in source, "the code has changed; plant the fault anew"
        source = source.replace(sound, faulty)
    module, compiled = sys.modules[method.__module__], {}
    exec(source, vars(module), compiled)
    owner = getattr(module, method.__qualname__.partition(".")[0])
    monkeypatch.setattr(owner, method.__name__, compiled[method.__name__])
    with pytest.raises(AssertionError, match=complaint):
        search(
            ["iterative" if "members" in name else "auction"],
            100,
            phases=[Phase.generate],
            report_multiple_bugs=False,
        )
