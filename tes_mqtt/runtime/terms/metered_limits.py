"""A feeder's limits, less what its meter shows that the bids do not explain."""

from collections.abc import Callable

from tes_mqtt.market.capacity_correction import CapacityCorrection
from tes_mqtt.market.numbers import from_units, plain, to_units
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.protocol.effects import Alarm, AlarmCode
from tes_mqtt.protocol.records import Outcome
from tes_mqtt.protocol.wire.bodies import Terms
from tes_mqtt.runtime.terms.topics import Meter
from tes_mqtt.storage.feeder_settings import FeederSettings


class MeteredLimits:
    def __init__(
        self, meter: Meter, settings: FeederSettings, rules: Rules, alarm: Callable[[Alarm], None]
    ) -> None:
        self.outcome: Outcome | None = None  # The coordinator's last.
        self._meter, self._rules, self._alarm = meter, rules, alarm
        most = settings.max_correction_kw
        self._most = None if most is None else to_units(most, rules.decimals)
        self._correction = CapacityCorrection()
        self._last_start: int | None = None

    def corrected(self, terms: Terms, start: int) -> Terms:
        """Call it once, as the cycle that begins at `start` opens."""
        mean_kw, problem = self._meter.take_mean()
        last_start, self._last_start = self._last_start, start
        if last_start != start - self._rules.cycle_ms:  # After a start or a sleep, the mean is no cycle's.
            self._correction = CapacityCorrection()
            return terms
        if problem:
            effect = "using the limits uncorrected" if mean_kw is None else "it was left out of the mean"
            self._alarm(Alarm(AlarmCode.STALE_METER, f"{problem}; {effect}"))
        if mean_kw is None:
            self._correction.skip()
            return terms
        measured, outcome = round(mean_kw * 10**self._rules.decimals), self.outcome
        if outcome and outcome.decision.start == last_start and outcome.decision.price is not None:
            self._correction.record(measured, outcome.quantity)
        else:
            self._correction.skip()
        changes = {"measured": measured, "capacity": self._less(terms.capacity, self._correction.imports)}
        if terms.export_capacity is not None:
            changes["export_capacity"] = self._less(terms.export_capacity, self._correction.exports)
        return terms.model_copy(update=changes)

    def _less(self, limit: int, correction: int) -> int:
        """Anyone who can write to the topic can ask for any correction, so it has a bound."""
        most = limit // 2 if self._most is None else self._most
        if most < min(correction, limit):
            asked, given = (plain(from_units(each, self._rules.decimals)) for each in (correction, most))
            detail = f"the meter calls for {asked} kW off a limit, and max_correction_kw allows {given}"
            self._alarm(Alarm(AlarmCode.STALE_METER, detail))
        return max(limit - min(correction, most), 0)
