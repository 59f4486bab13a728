"""Why a message was refused."""

from enum import StrEnum


class Reason(StrEnum):
    FORGED = "forged"
    REPLAYED = "replayed"
    REORDERED = "reordered"
    LATE = "late"
    DUPLICATE = "duplicate"
    UNKNOWN_SENDER = "unknown_sender"
    MALFORMED = "malformed"
    OVERSIZED = "oversized"


class Rejected(Exception):
    """The peer's fault, never ours. `detail` holds no unchecked text and no quantity."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
        self.detail = detail
