"""One connection to the broker, kept alive on paho's own thread.

An exception in a callback would end that thread silently, so callbacks only hand work on.
"""

import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from fieldfleet.service.bulk_client import BulkClient
from fieldfleet.service.credentials import password, tls_context
from fieldfleet.service.logs import log
from fieldfleet.service.settings import MqttSettings

_RETRY_SECONDS = (1, 30)


class Link:
    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        subscriptions: Sequence[str],
        deliver: Callable[[int, MQTTMessage], None],
        *,
        durable: bool = False,
        will: tuple[str, bytes] | None = None,
        on_ready: Callable[[], None] = lambda: None,
    ) -> None:
        """A durable link has a persistent session, and acknowledges only when told to.

        `deliver` gets the number of the connection, which `acknowledge` needs back.
        """
        self.ready = threading.Event()  # connected and subscribed
        self.problem: str | None = "not connected yet"
        self.connections = 0
        self._settings, self._subscriptions, self._on_ready = settings, subscriptions, on_ready
        self._connection = 0
        self._switching = threading.Lock()
        self._closing = self._answered = False
        self._client = client = BulkClient(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not durable, manual_ack=durable
        )
        if settings.username is not None:
            client.username_pw_set(settings.username, password(settings))
        if context := tls_context(settings):
            client.tls_set_context(context)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.reconnect_delay_set(*_RETRY_SECONDS)
        client.max_inflight_messages = 1000
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = lambda _client, _data, message: deliver(self._connection, message)
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        self._client.connect_async(*self._settings.address, round(self._settings.keepalive))
        self._client.loop_start()
        # paho offers no public way to learn that its thread has died.
        self._thread = self._client._thread

    def close(self) -> None:
        self._closing = True
        self._client.disconnect()
        # A connection attempt cannot be interrupted, so do not wait for one to time out.
        stopping = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopping.start()
        stopping.join(2)

    @property
    def alive(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def publish(self, topic: str, payload: bytes, retain: bool = False, qos: int = 0) -> Any:
        """QoS 0 is for what the next step supersedes: paho would resend QoS 1 after an outage."""
        return self._client.publish(topic, payload, qos, retain)

    def acknowledge(self, deliveries: Sequence[tuple[int, MQTTMessage]]) -> None:
        """In order. One from an earlier connection is dropped; the broker will send it again."""
        with self._switching:
            current = (each for number, each in deliveries if number == self._connection)
            self._client.acknowledge_all(each.mid for each in current if each.qos)

    def _on_socket_open(self, _client: Client, _data: Any, opened: Any) -> None:
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        self._answered = True
        if reason in ("Not authorized", "Bad user name or password"):
            self._trouble("the broker refused the credentials; check the username and password")
        elif reason.is_failure:
            self._trouble(f"the broker refused the connection: {reason}")
        elif self._subscriptions:
            client.subscribe([(topic, 1) for topic in self._subscriptions])
        else:
            self._on_subscribe(client, None, 0, [], None)

    def _on_subscribe(self, _client: Client, _data: Any, _mid: int, reasons: Any, _: Any) -> None:
        refused = [t for t, r in zip(self._subscriptions, reasons, strict=False) if r.is_failure]
        if refused:
            self._trouble(
                f"the broker refused the subscription to {', '.join(refused)}; check its ACL"
            )
            return
        self.problem, self.connections = None, self.connections + 1
        self.ready.set()
        self._on_ready()

    def _on_connect_fail(self, _client: Client, _data: Any) -> None:
        # paho passes no cause, but calls this while it is handling the exception.
        error = sys.exception()
        if isinstance(error, ssl.SSLCertVerificationError):
            self._trouble(
                f"the broker's certificate is not trusted ({error.verify_message}); "
                "check mqtt.ca_file"
            )
        elif isinstance(error, ssl.SSLError | ConnectionResetError):
            self._trouble(
                "the TLS handshake failed; check that the port speaks TLS, and mqtt.cert_file"
            )
        else:
            self._trouble(f"cannot reach the broker ({getattr(error, 'strerror', None) or error})")

    def _on_disconnect(
        self, _client: Client, _data: Any, _flags: Any, _reason: Any, _: Any
    ) -> None:
        with self._switching:
            self._connection += 1
        if self.ready.is_set() and not self._closing:
            self._trouble("the connection to the broker was lost")
        elif not (self._answered or self._closing):
            cause = (
                "it may want another client certificate"
                if self._settings.encrypted
                else "it may want mqtts://"
            )
            self._trouble(f"the broker hung up without answering; {cause}")
        self._answered = False
        self.ready.clear()

    def _trouble(self, problem: str) -> None:
        if problem != self.problem:
            log.warning(problem, broker=self._settings.url)
        self.problem = problem
