"""Order books."""

from tes_mqtt.inputs.book.order_book import OrderBook
from tes_mqtt.inputs.book.reader import read_book

__all__ = ["OrderBook", "read_book"]
