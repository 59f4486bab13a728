"""An MQTT client that shares no code with the product, holding a participant's certificate."""

import queue
import ssl
from urllib.parse import urlsplit

import paho.mqtt.client as paho

PATIENCE_SECONDS = 60


class Client:
    def __init__(self, url, folder, *, certificate="tls/client.pem", client_id="", ca=None):
        self.messages = []
        self.was_dropped = False
        self._answers = queue.Queue()
        self._address = urlsplit(url)
        context = ssl.create_default_context(cafile=ca or folder / "tls/ca.pem")
        if certificate:
            context.load_cert_chain(folder / certificate)
        self._paho = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, reconnect_on_failure=False
        )
        client.tls_set_context(context)
        client.connect_timeout = PATIENCE_SECONDS
        client.on_connect = client.on_publish = lambda _, __, ___, code, ____: self._answers.put(str(code))
        client.on_subscribe = lambda _, __, ___, codes, ____: self._answers.put(str(codes[0]))
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.on_disconnect = self._dropped

    def __enter__(self):
        try:
            self._paho.connect(self._address.hostname, self._address.port)
        except (ssl.SSLError, ConnectionResetError, BrokenPipeError) as error:
            if isinstance(error, ssl.SSLCertVerificationError):
                raise  # Our doubt about the broker is no refusal by it.
            raise PermissionError(error) from None
        self._paho.loop_start()
        if (answer := self._answer()) != "Success":
            self.__exit__()
            raise PermissionError(answer)
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()

    @property
    def topics(self):
        return [message.topic for message in self.messages]

    def subscribe(self, topic):
        self._paho.subscribe(topic, 1)
        assert self._answer() == "Granted QoS 1"

    def publish(self, topic, payload=b"test"):
        """Whether the broker took it."""
        return self.publish_all([(topic, payload)]) == 1

    def publish_all(self, messages):
        """How many the broker took."""
        sent = [self._paho.publish(topic, payload, 1) for topic, payload in messages]
        answers = [self._answer() for _ in sent]
        assert set(answers) <= {"Success", "No matching subscribers", "Not authorized"}
        return len(answers) - answers.count("Not authorized")

    def _dropped(self, *_):
        self.was_dropped = True
        self._answers.put("the connection was closed")

    def _answer(self):
        return self._answers.get(timeout=PATIENCE_SECONDS)
