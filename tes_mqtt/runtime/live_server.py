"""A running coordinator or aggregator."""

import logging
from collections.abc import Callable

from tes_mqtt.errors import UserError
from tes_mqtt.market.outlook import Outlook
from tes_mqtt.protocol.aggregator.role import Aggregator
from tes_mqtt.protocol.coordinator.role import Coordinator
from tes_mqtt.protocol.effects import AlarmCode, Effect, Save
from tes_mqtt.protocol.records import Document
from tes_mqtt.runtime.participant import DISK_ERRORS, Participant
from tes_mqtt.runtime.restore import restore_server, unsaved_documents
from tes_mqtt.runtime.terms import QUARTER_MS, REMEMBERED_MS, live_terms, zone_warnings
from tes_mqtt.storage.files import FileWatch
from tes_mqtt.storage.folder import KEYS_FILE, MANIFEST_FILE, ROSTER_FILE, Folder, refusing
from tes_mqtt.storage.ledger import Ledger
from tes_mqtt.transport.endpoint import Endpoint
from tes_mqtt.transport.network import Network

_WATCH_SECONDS = 0.25


class LiveServer(Participant[Aggregator | Coordinator]):
    """Runs a server. When a write fails it falls silent and starts over from the disk, as after a crash."""

    def __init__(self, network: Network, folder: Folder, endpoint: Endpoint) -> None:
        self._watches = [FileWatch(folder.path / name) for name in (KEYS_FILE, MANIFEST_FILE, ROSTER_FILE)]
        super().__init__(network, folder, endpoint)
        network.call_later(_WATCH_SECONDS, self._watch_files)
        # Once a process, so that the meter's history outlives a restart from the disk.
        self._terms = live_terms(network, folder, self.monitor)
        # Gives the outlook of the cycle that starts at a time.
        self.outlooks: Callable[[int], Outlook | None] | None = self._terms.outlook if self._terms else None

    def start(self) -> None:
        try:
            role = self._restore(self._build)
        except DISK_ERRORS as error:
            self._disk_alarm(error)
            self._save_failed()
            return
        self._connect(role)
        for watch in self._watches:
            self._take_file(role, watch)
        if isinstance(role, Coordinator):
            for warning in zone_warnings(role.rosters.newest, self.folder.settings.feeder):
                self.monitor.note(warning, logging.WARNING)

    def _build(self, ledger: Ledger) -> Aggregator | Coordinator:
        role = restore_server(self.folder, self._keyring, ledger, self._terms, self._outlook_at)
        if self._terms and (rules := role.manifest.rules).premiums:
            self._terms.base_prices = ledger.base_prices(rules.cycle_ms, QUARTER_MS, REMEMBERED_MS)
        ledger.save(unsaved_documents(role, ledger))
        if self._terms and self._terms.reserve:
            self._terms.reserve.customers = lambda: role.rosters.current.members.pools
            self._terms.amend(role.manifest.rules)
            outcome = ledger.last_priced_outcome()
            if outcome and outcome.manifest == role.manifest.version:  # Another may have had another grid.
                self._terms.reserve.learn(outcome, is_news=False)
        return role

    def _follow_rules(self, role: Aggregator | Coordinator) -> None:
        super()._follow_rules(role)
        if self._terms:
            self._terms.amend(role.manifest.rules)

    def _outlook_at(self, start: int) -> Outlook | None:
        self.monitor.outlook = self.outlooks(start) if self.outlooks else None
        return self.monitor.outlook

    def _handle(self, effect: Effect) -> None:
        super()._handle(effect)
        if isinstance(effect, Save) and isinstance(effect.records[0], Document):
            self._file_relayed_roster()
        if self._terms:
            self._terms.observe(effect)

    def _file_relayed_roster(self) -> None:
        """Keeps an aggregator's file current, since `watch`, `doctor` and a lost ledger go by it."""
        if isinstance(role := self._role, Aggregator):
            newest = role.rosters.newest.document()
            self._keep_in_folder(ROSTER_FILE, newest, lambda: self.folder.roster(role.manifest).version)

    def _save_failed(self) -> None:
        self.close()
        self._network.call_later(min(5, self.monitor.manifest.rules.cycle_ms / 4000), self.start)

    def _watch_files(self) -> None:
        self._network.call_later(_WATCH_SECONDS, self._watch_files)
        for watch in self._watches:
            if self._role and watch.has_changed():
                self._optional_barred_until = 0  # The broker's files may have been replaced with it.
                self._take_file(self._role, watch)
                self._apply(self._role.tick(self._now()) if self.monitor.is_connected else [])

    def _take_file(self, role: Aggregator | Coordinator, watch: FileWatch) -> None:
        try:
            with refusing(watch.path):
                if watch.path.name == KEYS_FILE:
                    role.keyring = self._keyring = self.folder.keyring()
                    self._presence.keys = self._keyring.signing
                elif watch.path.name == ROSTER_FILE:
                    role.rosters.offer(self.folder.roster_data(role.manifest), role.manifest)
                # An aggregator gets newer manifests from the coordinator, so its file may lag.
                elif isinstance(role, Coordinator) or self.folder.manifest().version > role.manifest.version:
                    role.offer_manifest(self.folder.manifest_data())
        except UserError as error:
            self._alarm(AlarmCode.FILE_REFUSED, str(error))
