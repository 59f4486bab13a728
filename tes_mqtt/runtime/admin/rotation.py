"""New keys and certificates, made in the folder that keeps them."""

from pathlib import Path
from typing import TypeVar

from tes_mqtt.errors import UserError
from tes_mqtt.protocol.founding import aggregator_keyring, coordinator_keyring
from tes_mqtt.protocol.keyring import Keyring
from tes_mqtt.protocol.manifest import Manifest
from tes_mqtt.protocol.stamp import COORDINATOR, REGISTRAR
from tes_mqtt.runtime.admin.holder import Holder, holder_at, manifest_in_force
from tes_mqtt.runtime.admin.registrar import short_digest
from tes_mqtt.runtime.admin.request import Renew, rekey, write_request
from tes_mqtt.runtime.folder import KEYS_FILE, Folder
from tes_mqtt.runtime.keyfile import read_keys, write_keys
from tes_mqtt.runtime.settings import key_from_text

K = TypeVar("K")

SERVER_ROLES = ("coordinator", "aggregator")


def folders_beside(path: Path, name: str) -> list[Path]:
    """Where a folder of that name would be, had `init` made both."""
    return [parent / name for parent in path.resolve().parents[:2]]


def registrar_beside(holder: Holder) -> Path | None:
    found = (holder_at(path, holder.registrar, REGISTRAR) for path in folders_beside(holder.path, REGISTRAR))
    return next((each.path for each in found if each), None)


def keys_named(keyring: Keyring, manifest: Manifest, name: str) -> Keyring | None:
    """The keys that a manifest names for a server, if the keyring has them."""
    if name == COORDINATOR:
        keys = keyring.as_coordinator(manifest.body.coordinator)
        return Keyring((keys[0],), decryption=(keys[1],)) if keys else None
    public = manifest.body.aggregators.get(name)
    pair = keyring.as_aggregator(public) if public else None
    return Keyring((pair[0],), sealing=(pair[1],)) if pair else None


def without_retired(keyring: Keyring, folder: Folder) -> Keyring:
    """Drops the keys older than those in force. A newer one may be in a manifest that is on its way."""
    used = keys_named(keyring, manifest_in_force(folder), folder.settings.name)
    if used is None:
        return keyring
    return Keyring(
        _from(keyring.signing, used.signing),
        _from(keyring.sealing, used.sealing),
        _from(keyring.decryption, used.decryption),
    )


def prune_keys(holder: Holder) -> int:
    """Returns how many sets of keys it erased."""
    folder = Folder(holder.path)
    held = folder.keyring()
    kept = without_retired(held, folder)
    if erased := len(held.signing) - len(kept.signing):
        write_keys(holder.path / KEYS_FILE, kept)
    return erased


def request_keys(holder: Holder) -> tuple[Path, str]:
    """The request, and the new key's fingerprint."""
    folder = Folder(holder.path)
    held, manifest = without_retired(folder.keyring(), folder), _newest_manifest(holder)
    current = _current_keys(holder, held, manifest)
    is_coordinator = holder.name == COORDINATOR
    make = coordinator_keyring if is_coordinator else aggregator_keyring
    new = make(current.signing[0].algorithm, manifest.paillier.bits)
    # On disk before anyone can name them in a manifest.
    write_keys(
        holder.path / KEYS_FILE,
        Keyring(held.signing + new.signing, held.sealing + new.sealing, held.decryption + new.decryption),
    )
    public = new.newest_coordinator_keys() if is_coordinator else new.newest_aggregator_keys()
    wish = rekey(holder.market, holder.name, public, new.signing[0])
    path = write_request(
        holder.path, holder.market, manifest.registrar, holder.name, current.signing[0], wish
    )
    return path, short_digest(new.signing[0].public)


def request_certificates(holder: Holder) -> Path:
    keyring = read_keys(holder.path / KEYS_FILE)
    if holder.role in SERVER_ROLES:
        keyring = _current_keys(holder, keyring, _newest_manifest(holder))
    wish, registrar = Renew(certificates=holder.signing_requests()), key_from_text(holder.registrar)
    return write_request(holder.path, holder.market, registrar, holder.name, keyring.signing[-1], wish)


def _newest_manifest(holder: Holder) -> Manifest:
    folder, registrar = Folder(holder.path), registrar_beside(holder)
    known = [
        manifest_in_force(folder),
        folder.manifest(),
        *([Folder(registrar).manifest()] if registrar else []),
    ]
    return max(known, key=lambda manifest: manifest.version)


def _current_keys(holder: Holder, keyring: Keyring, manifest: Manifest) -> Keyring:
    if current := keys_named(keyring, manifest, holder.name):
        return current
    raise UserError(
        f"{holder.path / KEYS_FILE} lacks the keys that manifest {manifest.version} names; "
        f"rotate in the folder that {holder.name} runs from"
    )


def _from(keys: tuple[K, ...], first: tuple[K, ...]) -> tuple[K, ...]:
    return keys[keys.index(first[0]) :] if first else keys
