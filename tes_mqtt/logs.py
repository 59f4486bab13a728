"""The package's two loggers, and what they had to drop."""

import logging
from collections import Counter

log = logging.getLogger("tes_mqtt")
results = logging.getLogger("tes_mqtt.results")  # One line for each outcome, on standard output.
dropped_lines: Counter[str] = Counter()  # By stream: those that its reader was too slow for.
