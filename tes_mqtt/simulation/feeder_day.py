"""`simulate`: houses and suppliers bid, cycle after cycle, through the whole encrypted market."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterable
from contextlib import ExitStack
from dataclasses import asdict
from decimal import ROUND_CEILING, Decimal
from pathlib import Path

from tes_mqtt.bidders.catalog import make_bidder
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.market.numbers import EXACT, from_units, plain, to_units
from tes_mqtt.market_choices import choose_min_bidders, make_grid, make_rules
from tes_mqtt.protocol.documents.new_market import make_market
from tes_mqtt.protocol.documents.rules import Rule
from tes_mqtt.protocol.records import Terms
from tes_mqtt.simulation.attacks import Attack, Attacker, Score
from tes_mqtt.simulation.neighbourhood import Neighbourhood
from tes_mqtt.simulation.results import CycleRow, Simulation
from tes_mqtt.simulation.scenario import KW_PER_HOUSE, Scenario
from tes_mqtt.simulation.schedule import Schedule
from tes_mqtt.testbed.local_bidders import LocalBidders
from tes_mqtt.testbed.market import Observer, Testbed, ignore
from tes_mqtt.testbed.plain import plain_clearing
from tes_mqtt.transport.endpoint import Endpoint

_MAX_SUPPLIER_KW = 10_000_000


class FeederDay:
    def __init__(
        self,
        scenario: Scenario,
        schedule: Schedule,
        folder: Path = Path(),
        track: Callable[[Iterable[str]], Iterable[str]] = iter,
    ) -> None:
        """`folder` is where a supplier's custom bidder is looked for first."""
        self._scenario, self._schedule = scenario, schedule
        settings = scenario.grid
        grid, decimals = (
            make_grid(settings.price_min, settings.price_max, settings.price_step),
            settings.decimals,
        )
        self.houses = [f"house-{number}" for number in range(1, scenario.houses + 1)]
        self._suppliers = {
            f"supplier-{number}": make_bidder(bidder, folder, schedule.weather)
            for number, bidder in enumerate(scenario.suppliers, 1)
        }
        self._neighbourhood = Neighbourhood(
            scenario.houses,
            scenario.population,
            scenario.seed,
            schedule.weather,
            grid,
            decimals,
            schedule.starts[0],
            scenario.cycle_seconds,
        )
        self._sides = dict.fromkeys(self.houses, Side.DEMAND) | dict.fromkeys(self._suppliers, Side.SUPPLY)
        self._rules = make_rules(
            scenario,
            grid,
            scenario.clearing_rule,
            decimals=decimals,
            max_devices=len(self._sides),
            max_units={
                Side.DEMAND: self._neighbourhood.max_units(schedule.starts),
                Side.SUPPLY: to_units(_MAX_SUPPLIER_KW, decimals) if self._suppliers else 0,
            },
            min_bidders=choose_min_bidders(scenario.min_bidders, scenario.houses, len(self._suppliers)),
            cycle_ms=scenario.cycle_seconds * 1000,
        )
        market = f"sim-{secrets.token_hex(6)}"
        self.new_market = make_market(
            market, self._rules, self._sides, scenario.signature, scenario.key_bits, 0, track
        )
        self.result = Simulation(scenario, self._rules, schedule.notes)
        self.curves: dict[str, Curve] = {}  # Of the cycle that ran last.
        self._attacker = (
            Attacker(scenario.attack, scenario.attack_link, self.new_market, scenario.seed)
            if scenario.attack
            else None
        )

    def run(
        self, endpoint: Endpoint | None, observe: Observer = ignore, in_clear: Collection[int] = ()
    ) -> Generator[CycleRow, None, None]:
        """Yields after each cycle, and fills `result` as it goes. Without an `endpoint` it runs in memory.

        The cycles `in_clear`, counted from 0, are cleared by the feeder rule with no message sent.
        """
        schedule, began = self._schedule, time.monotonic()
        with ExitStack() as stack:
            suppliers = stack.enter_context(LocalBidders(self._suppliers, self._sides, self._rules))
            testbed = stack.enter_context(
                Testbed(
                    self.new_market,
                    schedule.first_cycle,
                    endpoint=endpoint,
                    expected_cycles=len(schedule.starts) - len(in_clear),
                    tap=self._attacker,
                    observe=observe,
                )
            )
            for number in range(len(schedule.starts)):
                if number in in_clear:
                    row = self._run_in_clear(number, testbed)
                else:
                    row = self._run_cycle(number, testbed, suppliers)
                self.result.seconds = time.monotonic() - began
                yield row

    def _run_cycle(self, number: int, testbed: Testbed, suppliers: LocalBidders) -> CycleRow:
        rules, start, base_price = (
            self._rules,
            self._schedule.starts[number],
            self._schedule.base_prices[number],
        )
        self.curves = dict(zip(self.houses, self._neighbourhood.curves(start), strict=True))
        self.curves |= suppliers.curves(testbed.cycle)
        terms = self._terms(base_price)
        if self._attacker:
            self._attacker.begin_cycle(armed=self._is_attacked(number))
        result = testbed.run_cycle(self.curves, terms)
        suppliers.announce(result.awards)
        heard = [award.price if (award := result.awards.get(name)) else None for name in self.houses]
        physics = self._neighbourhood.advance(start, heard)
        score = self._attacker.score(result) if self._attacker else Score(0, Counter(), len(result.refusals))
        outcome, decision = result.outcome, result.outcome.decision
        plain_index = plain_clearing(rules.grid, self.curves.values(), terms).index
        offered = sum(curve.units[-1] for curve in self.curves.values() if curve.side is Side.SUPPLY)
        row = CycleRow(
            start=start.astimezone(self._schedule.zone),
            status=decision.status,
            base_price=base_price,
            price=None if decision.price is None else Decimal(decision.price),
            capacity_kw=from_units(terms.capacity if terms else offered, rules.decimals),
            bids=sum(outcome.bids.values()),
            plaintext_error=from_units(result.plaintext_error, rules.decimals),
            cycle=outcome.cycle,
            reason=decision.reason,
            quantity_kw=from_units(outcome.quantity, rules.decimals),
            rounds=outcome.rounds,
            plain_price=None if plain_index is None else rules.grid.price(plain_index),
            priced_devices=len(result.awards),
            injected=score.injected,
            detected=score.detected.total(),
            false_alarms=score.false_alarms,
            **asdict(physics),
        )
        self.result.add(row, outcome)
        self.result.detected_as += score.detected
        return row

    def _run_in_clear(self, number: int, testbed: Testbed) -> CycleRow:
        rules, schedule = self._rules, self._schedule
        start, terms = schedule.starts[number], self._terms(schedule.base_prices[number])
        if terms is None:
            raise ValueError("only a feeder market can run a cycle in the clear")
        self.curves = dict(zip(self.houses, self._neighbourhood.curves(start), strict=True))
        cleared = plain_clearing(rules.grid, self.curves.values(), terms)
        price = None if cleared.index is None else rules.grid.price(cleared.index)
        row = CycleRow(
            start=start.astimezone(schedule.zone),
            status=cleared.status,
            base_price=schedule.base_prices[number],
            price=price,
            capacity_kw=from_units(terms.capacity, rules.decimals),
            bids=0,
            plaintext_error=Decimal(0),
            cycle=testbed.cycle,
            reason=None,
            quantity_kw=from_units(cleared.quantity, rules.decimals),
            rounds=0,
            plain_price=price,
            priced_devices=len(self.houses),
            injected=0,
            detected=0,
            false_alarms=0,
            **asdict(self._neighbourhood.advance(start, [price] * len(self.houses))),
        )
        testbed.cycle += 1
        self.result.rows.append(row)
        return row

    def _terms(self, base_price: Decimal) -> Terms | None:
        scenario, decimals = self._scenario, self._rules.decimals
        if self._rules.rule is Rule.AUCTION:
            return None
        capacity = KW_PER_HOUSE * scenario.houses if scenario.capacity_kw is None else scenario.capacity_kw
        return Terms(
            base_price=plain(base_price.quantize(Decimal("1e-12"), ROUND_CEILING, EXACT).normalize(EXACT)),
            capacity=to_units(capacity, decimals),
            reserve=to_units(scenario.reserve_kw, decimals, round_up=True),
        )

    def _is_attacked(self, number: int) -> bool:
        # From the second cycle on, so that there is a message to replay. One that is held back needs a next.
        last = len(self._schedule.starts) - 1
        if self._scenario.attack is Attack.REORDER:
            return number % self._scenario.attack_every == 0 and (number < last or last == 0)
        return number % self._scenario.attack_every == min(1, last)
