"""CBOR a piece at a time, for what is too large to decode at once or too frequent to encode afresh."""

from io import BytesIO

import cbor2

from tes_mqtt.protocol.wire.encoding import strict_decoder
from tes_mqtt.protocol.wire.refusals import Reason, Rejected

BYTES, TEXT, ARRAY, MAP = (major << 5 for major in range(2, 6))
_FIRST_WIDE = 24  # A head holds a smaller length itself. This and the next three mean 1, 2, 4 and 8 bytes.


def head(kind: int, length: int) -> bytes:
    """What comes before a string's bytes or a container's items, in its shortest form."""
    if length < _FIRST_WIDE:
        return bytes((kind | length,))
    step = (length > 0xFF) + (length > 0xFFFF) + (length > 0xFFFF_FFFF)
    return bytes((kind | _FIRST_WIDE + step,)) + length.to_bytes(1 << step)


class Reader:
    """As strict as `decode`, except that whoever enters a map must refuse a repeated key."""

    def __init__(self, data: bytes, start: int = 0) -> None:
        self._stream = BytesIO(data)
        self._stream.seek(start)
        self._decoder = strict_decoder(self._stream)
        self.position = self._stream.tell

    def item(self) -> object:
        try:
            return self._decoder.decode()
        except cbor2.CBORDecodeError:
            raise Rejected(Reason.MALFORMED, "not plain CBOR") from None

    def enter(self, kind: int) -> int:
        """Steps into an array or a map, and returns its length."""
        length = int.from_bytes(self._stream.read(1)) - kind
        if not 0 <= length < _FIRST_WIDE + 4:
            raise Rejected(Reason.MALFORMED, "not plain CBOR of the expected form")
        return (
            length if length < _FIRST_WIDE else int.from_bytes(self._stream.read(1 << length - _FIRST_WIDE))
        )
