"""A live coordinator's base price and limits: constants, and the files and topics that override them."""

from tes_mqtt.runtime.terms.live import check_terms, live_terms
from tes_mqtt.runtime.terms.source import TermsSource

__all__ = ["TermsSource", "check_terms", "live_terms"]
