"""What the built-in bidders share: a side, and the market's bound on a bid."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from decimal import Decimal

from tes_mqtt.market.bidding import Bidder, BidRequest, InvalidBid
from tes_mqtt.market.curves import Side
from tes_mqtt.market.numbers import from_units, plain, to_units

Finding = tuple[bool, str]  # Whether a check passed, and what to tell the owner.

_log = logging.getLogger(__name__)


class BoundedBidder(Bidder):
    side: Side | None = None  # None can take either.
    _has_warned = False

    @abstractmethod
    def units(self, request: BidRequest) -> Sequence[int] | None:
        """The curve before it is clipped, in whole units of the request's decimals."""

    def bid(self, request: BidRequest) -> list[Decimal] | None:
        if self.side not in (None, request.side):
            raise InvalidBid(
                f"this bidder is for the {self.side} side, but the device is enrolled for {request.side}; "
                "change the kind in [bidder], or enrol the device again"
            )
        units = self.units(request)
        if units is None:
            return None
        bound = to_units(request.max_quantity, request.decimals)
        if max(units) > bound and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "bids are clipped to the market's max_quantity of %s; ask the registrar to raise it",
                plain(request.max_quantity),
            )
        return [from_units(min(each, bound), request.decimals) for each in units]
