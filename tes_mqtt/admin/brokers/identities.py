"""The names under which a broker knows its clients, and the files that hold them.

No id has a slash, so no device can enrol under a name that has one.
"""

from typing import NamedTuple

CLIENT_FILE = "tls/client.pem"
OBSERVER_FILE = "tls/observer.pem"
SERVER_FILE = "tls/server.pem"
BRIDGE_FILE = "tls/bridge.pem"

LOCAL_BRIDGE_NAME = "bridge/local"  # A bridge at its own broker. No certificate has this name.
MAX_DEVICE_NAME = 58  # A common name has 64 characters at most, and the observer's is longer by six.


class TlsIdentity(NamedTuple):
    file: str
    common_name: str
    hosts: tuple[str, ...] = ()


def observer_name(name: str, *, is_device: bool) -> str:
    # With this name, one ACL pattern gives every device's observer that device's price.
    return f"{name}/price" if is_device else f"{name}/observer"


def bridge_name(leaf: str) -> str:
    return f"{leaf}/bridge"


def participant_identities(name: str, *, is_device: bool) -> list[TlsIdentity]:
    observer = observer_name(name, is_device=is_device)
    return [TlsIdentity(CLIENT_FILE, name), TlsIdentity(OBSERVER_FILE, observer)]


def broker_identities(name: str, leaf: str | None, hosts: tuple[str, ...] = ()) -> list[TlsIdentity]:
    bridge = [TlsIdentity(BRIDGE_FILE, bridge_name(leaf))] if leaf else []
    return [TlsIdentity(SERVER_FILE, name, hosts), *bridge]
