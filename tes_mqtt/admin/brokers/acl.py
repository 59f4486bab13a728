"""Mosquitto's access list: who may read and write which topic."""

from collections.abc import Iterable, Iterator
from functools import partial

from tes_mqtt.admin.brokers.identities import LOCAL_BRIDGE_NAME, bridge_name, observer_name
from tes_mqtt.protocol.documents.manifest import Manifest
from tes_mqtt.protocol.wire.stamp import COORDINATOR, Kind, topic

# Mosquitto takes quadratic time to load users, so a larger fleet has patterns alone.
MAX_LISTED_OBSERVERS = 2000
_TO_DEVICES = (Kind.MANIFEST, Kind.OPEN, Kind.PRICE)


def server_topics(manifest: Manifest, name: str) -> tuple[list[str], list[str]]:
    """What a server reads and what it writes, beyond what everyone does."""
    on, root = partial(topic, manifest.market), manifest.body.root
    is_judged = manifest.rules.proofs and name in (COORDINATOR, root)
    claims, verdicts = ([on(kind)] if is_judged else [] for kind in (Kind.CLAIM, Kind.VERDICT))
    if name == COORDINATOR:
        return [on(Kind.SUM, sender=root), *verdicts], [*map(on, _TO_DEVICES), *claims]
    result = on(Kind.SUM if name == root else Kind.PARTIAL, sender=name)
    if name in manifest.bid_takers:
        return [on(Kind.BID, recipient=name), *claims], [result, on(Kind.RESEND), *verdicts]
    return [on(Kind.PARTIAL), *claims], [result, *verdicts]


def access_list(
    manifest: Manifest,
    servers: list[str],
    bridged_leaves: Iterable[str],
    devices: list[str],
    revoked: Iterable[str],
) -> str:
    """For one broker, given those who connect to it."""
    if COORDINATOR in servers:
        bridges = [_bridge(manifest, leaf) for leaf in bridged_leaves]
    else:
        bridges = [_local_bridge(manifest)]
    sections = [
        _everyone(manifest),
        *(_server(manifest, name) for name in servers),
        *bridges,
        *(_device_observer(manifest, name) for name in devices[:MAX_LISTED_OBSERVERS]),
        *(_revoked(name) for name in revoked),
    ]
    return "\n\n".join("\n".join(section) for section in sections) + "\n"


def _everyone(manifest: Manifest) -> Iterator[str]:
    on = partial(topic, manifest.market)
    yield "# Written by tes-mqtt, and rewritten when membership changes. Whatever is not listed is denied."
    yield "# %u is the common name in the client's certificate. Patterns hold for every client."
    yield f"pattern read {on(Kind.MANIFEST)}"
    yield f"pattern read {on(Kind.OPEN)}"
    yield f"pattern read {on(Kind.PRICE, recipient='%u')}"
    yield f"pattern read {on(Kind.RESEND, recipient='%u')}"
    yield f"pattern write {on(Kind.BID, sender='%u')}"
    yield f"pattern readwrite {on(Kind.PRESENCE, sender='%u')}"
    yield ""
    yield "# Observers and bridges have a slash in their names, which must not earn them topics to write."
    yield f"pattern deny {on(Kind.BID, sender='+/+')}"
    yield f"pattern deny {on(Kind.PRESENCE, sender='+/+')}"
    yield "# A device's observer is named ID/price, which before Mosquitto 2.1 needs no entry of its own."
    yield f"pattern read {on(Kind.PRICE, recipient='%u').removesuffix('/price')}"


def _server(manifest: Manifest, name: str) -> Iterator[str]:
    reads, writes = server_topics(manifest, name)
    yield f"user {name}"
    yield f"topic deny {topic(manifest.market, Kind.BID, sender=name)}"
    yield from (f"topic read {each}" for each in reads)
    yield from (f"topic write {each}" for each in writes)
    yield f"user {observer_name(name, is_device=False)}"
    yield from (f"topic read {each}" for each in (*reads, topic(manifest.market, Kind.PRESENCE, sender=name)))


def _bridge(manifest: Manifest, leaf: str) -> Iterator[str]:
    yield f"user {bridge_name(leaf)}"
    yield f"topic read {topic(manifest.market, Kind.PRICE)}"
    yield f"topic write {topic(manifest.market, Kind.PARTIAL, sender=leaf)}"


def _local_bridge(manifest: Manifest) -> Iterator[str]:
    yield f"user {LOCAL_BRIDGE_NAME}"
    yield f"topic read {topic(manifest.market, Kind.PARTIAL)}"
    yield from (f"topic write {topic(manifest.market, kind)}" for kind in _TO_DEVICES)


def _device_observer(manifest: Manifest, name: str) -> Iterator[str]:
    yield f"user {observer_name(name, is_device=True)}"
    for kind in (Kind.PRICE, Kind.RESEND, Kind.PRESENCE):
        yield f"topic read {topic(manifest.market, kind, sender=name, recipient=name)}"


def _revoked(name: str) -> Iterator[str]:
    yield "# Revoked. The revocation list stops new connections, and this silences one that is still open."
    for user in (name, observer_name(name, is_device=True)):
        yield f"user {user}"
        yield "topic deny #"
