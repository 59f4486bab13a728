"""Runs every check that applies to a folder, whatever the earlier ones found."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from tes_mqtt.errors import UserError
from tes_mqtt.runtime.admin import folder_checks as checks
from tes_mqtt.runtime.admin.broker_checks import BrokerCheck
from tes_mqtt.runtime.admin.broker_folder import BROKER_FILE
from tes_mqtt.runtime.admin.findings import Finding, failed, guarded, ok
from tes_mqtt.runtime.admin.holder import Holder, read_holder
from tes_mqtt.runtime.endpoint import Endpoint
from tes_mqtt.runtime.folder import SETTINGS_FILE, Folder
from tes_mqtt.runtime.network import Network

_RESTORE = "restore it from a copy"
_CORRECT = f"correct {SETTINGS_FILE}"

_Check = tuple[str, Iterable[Finding], str]  # Its subject, its findings, and the remedy if it breaks off.


def examine(path: Path, url: str | None) -> Iterator[tuple[str, Finding]]:
    if not any((path / name).exists() for name in (SETTINGS_FILE, BROKER_FILE)):
        raise UserError(f"{path} is not one participant's or broker's folder: it has no {SETTINGS_FILE}")
    if url:
        Endpoint.from_url(url)
    with Network() as network:
        for subject, findings, remedy in _checks(path, url, network):
            yield from ((subject, finding) for finding in guarded(findings, remedy))


def _checks(path: Path, url: str | None, network: Network) -> Iterator[_Check]:
    holder: Holder | None
    try:
        holder = read_holder(path)
        folder = None if holder.role == "broker" else Folder(path)
    except UserError as error:
        holder = folder = None
        yield "settings", [failed(f"{error}; correct that, since most checks depend on it")], _CORRECT
    if folder:
        yield "settings", checks.check_settings(folder), _RESTORE
    yield "permissions", checks.check_permissions(path, folder), _RESTORE
    if folder and holder:
        yield "keys", checks.check_keys(folder, holder), _RESTORE
    yield "clock", checks.check_clock(folder), checks.SET_THE_CLOCK
    if holder:
        yield "certificates", checks.check_certificates(holder, folder), _RESTORE
    if folder is None or folder.settings.role == "registrar":
        return
    yield "ledger", checks.check_ledger(folder), _RESTORE
    broker = BrokerCheck(network, folder, url)
    yield "connection", broker.connection(), _CORRECT
    yield "market", broker.market(), _RESTORE
    yield "access", broker.access(), _CORRECT
    if folder.settings.role == "device":
        yield "sensor", _check_sensor(folder), "correct the [bidder] table"


def _check_sensor(folder: Folder) -> Iterator[Finding]:
    from tes_mqtt.bidders.catalog import check_bidder
    from tes_mqtt.cli.profile import bidder_settings

    for is_well, text in check_bidder(bidder_settings(folder), folder.path):
        yield ok(text) if is_well else failed(text)
