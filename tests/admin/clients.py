import dataclasses

from tes_mqtt.admin.brokers.identities import OBSERVER_FILE
from tes_mqtt.errors import UserError
from tes_mqtt.protocol.effects import Publish
from tes_mqtt.storage.folder import Folder
from tes_mqtt.transport.mqtt import Connection
from tes_mqtt.transport.network import Network

PATIENCE = 60  # Seconds, on a machine that others share.


class Clients(Network):
    """Plain MQTT clients under the identities of a lab's folders."""

    def connect(self, folder, *topics, observer=False, client_id="test", **changes):
        endpoint = Folder(folder).endpoint()
        if observer:
            changes |= {"certificate_file": folder / OBSERVER_FILE, "key_file": None}
        heard, denied = [], []
        client = Connection(
            self,
            dataclasses.replace(endpoint, **changes),
            client_id,
            topics,
            heard.extend,
            on_denied=lambda topic, _: denied.append(topic),
        )
        client.heard, client.denied = heard, denied
        try:
            client.wait_until_connected(PATIENCE)
        except UserError:
            client.close()
            raise
        return client

    def send(self, client, topics, **options):
        """Returns the topics that the broker took."""
        client.denied.clear()
        client.publish(Publish(topic, b"x", **options) for topic in topics)
        self.until(lambda: client.is_idle)
        assert client.is_connected
        return {topic for topic in topics if topic not in client.denied}

    def settled(self, client):
        """The topics that it has heard, once all that the broker held for it has come."""
        self.send(client, ["nowhere"])
        return {message.topic for message in client.heard}

    def until(self, condition):
        assert self.run_until(condition, PATIENCE)
