"""Bidders asked in turn, in the caller's own thread, for a market on a virtual clock."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Self

from tes_mqtt.logs import log
from tes_mqtt.market.bidding import Award, Bidder, InvalidBid, ask
from tes_mqtt.market.curves import Curve, Side
from tes_mqtt.protocol.device.bids import bid_request
from tes_mqtt.protocol.documents.rules import Rules
from tes_mqtt.runtime.bidder_thread import describe_failure


class LocalBidders:
    def __init__(
        self, bidders: Mapping[str, Bidder], sides: Mapping[str, Side], rules: Rules, *, strict: bool = False
    ) -> None:
        """A bidder that raises loses its bid, as in a live market, unless `strict` lets the error through."""
        self._bidders = bidders
        self._sides = sides
        self._rules = rules
        self._strict = strict
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for bidder in self._bidders.values():
                bidder.start()
                stack.callback(bidder.close)
            self._started = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._started.close()

    def curves(self, cycle: int) -> dict[str, Curve]:
        curves = {}
        for name, bidder in self._bidders.items():
            try:
                if curve := ask(bidder, bid_request(self._rules, self._sides[name], cycle)):
                    curves[name] = curve
            except Exception as error:
                self._failed(name, error)
        return curves

    def announce(self, awards: Mapping[str, Award]) -> None:
        for name, bidder in self._bidders.items():
            try:
                if name in awards:
                    bidder.on_price(awards[name])
                else:
                    bidder.on_no_price()
            except Exception as error:
                self._failed(name, error)

    def _failed(self, name: str, error: Exception) -> None:
        if self._strict:
            raise InvalidBid(f"{name}: {error}") if isinstance(error, InvalidBid) else error
        if name not in self._warned:
            self._warned.add(name)
            log.warning(f"{name}: {describe_failure(error)}")
