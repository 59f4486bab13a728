"""Results as Markdown, ready for docs/performance.md."""

import os
from collections.abc import Iterable, Sequence

from tes_mqtt.bench.report import describe_machine


def heading() -> str:
    return f"{describe_machine()}; load average {os.getloadavg()[0]:.1f} at the start."


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"
