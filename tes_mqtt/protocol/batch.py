"""The costly checks of bids that arrive together, done a step at a time for all of them.

That keeps each step's code in the processor's cache, needs one gcd for all the ciphertexts, and lets
slow signatures use every core. It changes no state: each bid is still judged in its turn.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from tes_mqtt.crypto.signatures import VerifyKey
from tes_mqtt.protocol.collection import Collection
from tes_mqtt.protocol.effects import Message
from tes_mqtt.protocol.envelope import Envelope
from tes_mqtt.protocol.refusals import Rejected

ParallelMap = Callable[[Callable[["Screened"], bool], Sequence["Screened"]], Iterable[bool]]


class Screened(NamedTuple):
    envelope: Envelope
    key: VerifyKey
    is_signed: bool | None = None  # None: not verified yet.
    ciphertexts: list[int] | None = None  # None: not opened yet.


def check_together(
    bids: Mapping[Message, Screened], collection: Collection, parallel_map: ParallelMap | None
) -> dict[Message, Screened]:
    jobs = list(bids.values())
    each = parallel_map if parallel_map and any(job.key.is_slow for job in jobs) else map
    verdicts = list(each(lambda job: job.envelope.is_signed_by(job.key), jobs))
    try:
        opened = iter(
            collection.open_bids([job.envelope for job, ok in zip(jobs, verdicts, strict=True) if ok])
        )
    except Rejected:
        opened = iter(())  # One is bad. Opened singly, only that one is refused.
    return {
        message: Screened(job.envelope, job.key, ok, next(opened, None) if ok else None)
        for message, job, ok in zip(bids, jobs, verdicts, strict=True)
    }
