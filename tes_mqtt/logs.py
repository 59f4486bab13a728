"""The package's two loggers."""

import logging

log = logging.getLogger("tes_mqtt")
results = logging.getLogger("tes_mqtt.results")  # One line for each outcome, on standard output.
