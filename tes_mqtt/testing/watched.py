"""Stands between a live device and the bidder under test."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal

from tes_mqtt.market.bidding import Award, Bidder, BidRequest, ask
from tes_mqtt.market.numbers import from_units


class WatchedBidder(Bidder):
    """Real cycles go by whether or not a test wants them. The bidder sees only the wanted ones."""

    def __init__(self, bidder: Bidder, ended_without_price: Callable[[int], bool]) -> None:
        self._bidder, self.ride_through_to = bidder, bidder.ride_through_to
        self._ended_without_price = ended_without_price
        self._cycle: int | None = None  # The wanted one. It may change while the bidder's thread is busy.
        self._handled: int | None = None
        self.award: Award | None = None
        self.errors: list[BaseException] = []

    @property
    def is_waiting(self) -> bool:
        return self._cycle != self._handled

    def take_part(self, cycle: int) -> None:
        self.award, self._cycle = None, cycle

    def start(self) -> None:
        with self._keeping_errors():
            self._bidder.start()

    def bid(self, request: BidRequest) -> list[Decimal] | None:
        with self._keeping_errors():
            if self._awaits(request.cycle) and (curve := ask(self._bidder, request)):
                return [from_units(units, request.decimals) for units in curve.units]
        return None

    def on_price(self, award: Award) -> None:
        if self._awaits(award.cycle):
            with self._keeping_errors():
                self._bidder.on_price(award)
            self.award, self._handled = award, award.cycle

    def on_held_price(self, request: BidRequest, price: Decimal) -> None:
        if self._awaits(request.cycle):
            with self._keeping_errors():
                self._bidder.on_held_price(request, price)
            self._handled = request.cycle

    def on_no_price(self) -> None:
        # Not when an earlier price merely expires.
        if (cycle := self._cycle) and self._awaits(cycle) and self._ended_without_price(cycle):
            with self._keeping_errors():
                self._bidder.on_no_price()
            self._handled = cycle

    def close(self) -> None:
        with self._keeping_errors():
            self._bidder.close()

    def _awaits(self, cycle: int) -> bool:
        return cycle == self._cycle and self.is_waiting

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # pytest.fail raises no Exception.
            self.errors.append(error)
