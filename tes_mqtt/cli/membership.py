"""What `enroll`, `revoke` and `rotate` do, and what they tell the operator."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from tes_mqtt.errors import UserError
from tes_mqtt.runtime.admin import rotation
from tes_mqtt.runtime.admin.broker_folder import BROKER_FILE
from tes_mqtt.runtime.admin.certificates import CA_FILE
from tes_mqtt.runtime.admin.delivery import Delivery
from tes_mqtt.runtime.admin.findings import quoted
from tes_mqtt.runtime.admin.holder import Holder, in_turn, is_holder, read_holder
from tes_mqtt.runtime.admin.identities import CLIENT_FILE
from tes_mqtt.runtime.admin.registrar import Registrar
from tes_mqtt.runtime.admin.request import REQUEST_FILES, Rekey, read_request
from tes_mqtt.runtime.folder import KEYS_FILE, SETTINGS_FILE, Folder
from tes_mqtt.runtime.monitor import log

_LISTED_FILES = 12


def enroll(registrar_path: Path, paths: list[Path], new_keys: Collection[str] = ()) -> list[str]:
    origins: dict[str, Path] = {}

    def decide(registrar: Registrar) -> list[str]:
        files = (path / REQUEST_FILES["join"] if path.is_dir() else path for path in paths)
        requests = [read_request(file, registrar.manifest) for file in files]
        origins.update({request.name: request.path.parent for request in requests})
        requests.sort(key=lambda request: isinstance(request.wish, Rekey))  # It retires the others' signer.
        return [registrar.grant(request, new_keys) for request in requests]

    return _change(registrar_path, decide, origins)


def revoke(registrar_path: Path, names: list[str]) -> list[str]:
    return _change(registrar_path, lambda registrar: [*map(registrar.revoke, dict.fromkeys(names))], {})


def accept(path: Path, certificates: Path) -> list[str]:
    holder = read_holder(path)
    with in_turn(path):
        holder.install(certificates)
    then = "Reload Mosquitto with kill -HUP." if holder.role == "broker" else "Its next connection uses them."
    return [f"Installed the certificates of {holder.name}. {then}"]


def rotate(paths: list[Path], *, certificates: bool) -> list[str]:
    lines, new_keys = [], []
    local: dict[Path, list[Path]] = defaultdict(list)
    holders = _certified(paths) if certificates else _servers(paths)
    with ExitStack() as turns:
        for holder in holders:
            if holder.role in rotation.SERVER_ROLES:  # Two rotations at once could lose a key.
                turns.enter_context(in_turn(holder.path))
            if certificates:
                request, flags = rotation.request_certificates(holder), ""
            else:
                request, new_key = rotation.request_keys(holder)
                flags = f" --new-key {new_key}"
                new_keys.append(new_key)
                lines.append(
                    f"Added new private keys to {quoted(holder.path / KEYS_FILE)}. If {holder.name} runs "
                    "from a copy of that folder, that file must reach it first, and stay secret."
                )
            if registrar := rotation.registrar_beside(holder):
                local[registrar].append(request)
            else:
                lines.append(take_to_registrar(request) + flags)
        for registrar, requests in local.items():
            lines += enroll(registrar, requests, new_keys)
            for request in requests:
                request.unlink(missing_ok=True)
    return lines


def prune(paths: list[Path]) -> list[str]:
    lines = []
    for holder in _servers(paths):
        with in_turn(holder.path):
            erased = rotation.prune_keys(holder)
        lines.append(
            f"Erased the retired keys of {holder.name}." if erased else f"{holder.name} has no retired keys."
        )
    return lines


def take_to_registrar(request: Path) -> str:
    return (
        f"Copy {quoted(request)}, which holds no secret, to the registrar's host, and there run:\n"
        f"  tes-mqtt enroll REGISTRAR {request.name}"
    )


def _change(path: Path, decide: Callable[[Registrar], list[str]], origins: dict[str, Path]) -> list[str]:
    if not is_holder(path) and is_holder(path / "registrar"):
        path /= "registrar"
    folder = Folder(path)
    if folder.settings.role != "registrar":
        raise UserError(f"{path} is the folder of {folder.settings.name}; give the registrar's first")
    with in_turn(path):
        registrar = Registrar(folder)
        if (overdue := Delivery(registrar)).finish_earlier():
            log.warning(
                "\n".join(["an earlier change was cut short, and is sent again now.", *_told(overdue)])
            )
        delivery, documents = Delivery(registrar), (registrar.manifest, registrar.roster)
        lines = decide(registrar)
        delivery.commit_and_send(origins)
    lines += _told(delivery)
    if documents != (registrar.manifest, registrar.roster):
        lines.append("A server that has the new file switches to it when the next cycle starts.")
    return lines


def _told(delivery: Delivery) -> list[str]:
    lines = []
    if delivery.updated:
        lines.append(
            "Updated these. For a folder that runs from a copy on another host, update the copy too:"
        )
        lines += [f"  {each}" for each in delivery.updated[:_LISTED_FILES]]
        if (more := len(delivery.updated) - _LISTED_FILES) > 0:
            lines.append(f"  and {more:,} more")
    if delivery.steps:
        lines += ["Still to do:", *(f"  {number}. {step}" for number, step in enumerate(delivery.steps, 1))]
    return lines


def _servers(paths: list[Path]) -> list[Holder]:
    def refusal(holder: Holder) -> str | None:
        if holder.role in rotation.SERVER_ROLES:
            return None
        return "only a server's keys rotate: add --certificates, or revoke a device and run keygen again"

    return _holders(paths, refusal)


def _certified(paths: list[Path]) -> list[Holder]:
    @cache
    def members(registrar: Path) -> Collection[str]:
        folder = Folder(registrar)
        return folder.roster(folder.manifest()).members

    def refusal(holder: Holder) -> str | None:
        registrar = rotation.registrar_beside(holder) if holder.role == "device" else None
        if registrar and holder.name not in members(registrar):
            return f"{holder.name} is not enrolled"
        if holder.role == "broker":
            has_own = (holder.path / CA_FILE).exists()
        else:
            has_own = Folder(holder.path).settings.broker.certificate_file == Path(CLIENT_FILE)
        if not has_own:
            return "it has no certificate from an authority that `init` made"
        return None if (holder.path / holder.identities[0].file).exists() else "it has no certificate yet"

    return _holders(paths, refusal)


def _holders(paths: list[Path], refusal: Callable[[Holder], str | None]) -> list[Holder]:
    """A market's folder stands for every folder in it that qualifies."""
    holders: dict[Path, Holder] = {}
    for path in paths:
        patterns = [depth + name for depth in ("*/", "*/*/") for name in (SETTINGS_FILE, BROKER_FILE)]
        inside = (
            [] if is_holder(path) else [each.parent for pattern in patterns for each in path.glob(pattern)]
        )
        found = [read_holder(each) for each in inside or [path]]
        if not inside and found[0].role == "registrar":
            raise UserError(f"{path}: the registrar's key and authority last as long as the market")
        if not (fitting := [each for each in found if each.role != "registrar" and not refusal(each)]):
            raise UserError(f"{path}: {refusal(found[0])}")
        holders |= {each.path.resolve(): each for each in fitting}
    return [holders[path] for path in sorted(holders)]  # One order of locking, so no deadlock.
