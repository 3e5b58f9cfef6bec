"""One connection to the broker, kept alive on paho's own thread.

An exception in a callback would end that thread silently, so callbacks only hand work on.
"""

import ssl
import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from fieldfleet.errors import InputError
from fieldfleet.service.bulk_client import BulkClient
from fieldfleet.service.credentials import password, tls_context
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.packet_limit import PacketLimit
from fieldfleet.service.settings import BrokerSettings

_RETRY_SECONDS = (1, 30)
_FILTERS_AT_ONCE = 8  # the most that AWS IoT Core takes in one SUBSCRIBE
_PACKET_OVERHEAD = 9  # bytes


class Link:
    def __init__(
        self,
        settings: BrokerSettings,
        client_id: str,
        subscriptions: Sequence[str],
        deliver: Callable[[int, MQTTMessage], None],
        *,
        durable: bool = False,
        will: tuple[str, bytes] | None = None,
        on_ready: Callable[[], None] = lambda: None,
        on_session: Callable[[bool], None] = lambda kept: None,
        optional: Collection[str] = (),
        name: str = "",
    ) -> None:
        """A durable link has a persistent session, and acknowledges only when told to.

        `deliver` gets the number of the connection, which `acknowledge` needs back. The broker
        may refuse the `optional` subscriptions. `name` says which password is the link's.
        """
        self.ready = threading.Event()  # connected and subscribed
        self.problem: str | None = "not connected yet"
        self.connections = 0
        self.open = False  # connected, so that it can publish
        self.session_kept = False
        self.deaf_since: float | None = None  # ready since then, with no message
        self.delivered_at = time.monotonic()  # the last message
        self.url, self.session = settings.url, f"{client_id} at {settings.url}"
        self._on_session, self._optional, self._deliver = on_session, optional, deliver
        self._asked: dict[int, Sequence[str]] = {}  # filters, by the packet that awaits an answer
        self._unwanted: list[str] = []
        self._limit, self._throttle = PacketLimit(settings.max_bytes), Throttle(1, 3600)
        self._settings, self._subscriptions, self._on_ready = settings, subscriptions, on_ready
        self._connection = 0
        self._switching = threading.Lock()
        self._closing = self._answered = self._heard = False
        self._client = client = BulkClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=not durable,
            manual_ack=durable,
            transport="websockets" if settings.path else "tcp",
        )
        if settings.path:
            client.ws_set_options(settings.path)
        self._name = name
        self._log_in()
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
        client.on_message = self._on_message
        self._thread: threading.Thread | None = None

    def _log_in(self) -> None:
        if (username := self._settings.username) is not None:
            self._client.username_pw_set(username, password(self._settings, self._name))

    def start(self) -> None:
        self._client.connect_async(*self._settings.address, round(self._settings.keepalive))
        self._client.loop_start()
        self._thread = self._client.thread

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

    @property
    def number(self) -> int:
        return self._connection

    @property
    def silent_for(self) -> float:
        """Seconds since the broker last sent anything."""
        return time.monotonic() - self._client.heard_at

    @property
    def filters_held(self) -> list[str]:
        """That the broker may have for this session."""
        return [*self._subscriptions, *self._unwanted]

    def drop_unwanted(self, filters: Sequence[str]) -> None:
        """Of an earlier run's, which its session would go on delivering."""
        self._unwanted = [each for each in filters if each not in self._subscriptions]

    def fits(self, topic: str, payload: bytes) -> bool:
        size = len(topic.encode()) + len(payload) + _PACKET_OVERHEAD
        if size > self._limit.most and self._throttle.allows(topic):
            log.warning(
                "a message is over the packet limit or mqtt.max_bytes, so only HTTP has it",
                topic=topic,
                bytes=size,
                limit=self._limit.most,
            )
        return size <= self._limit.most

    def publish(self, topic: str, payload: bytes, retain: bool = False, qos: int = 0) -> Any:
        """QoS 0 is for what the next step supersedes: paho would resend QoS 1 after an outage."""
        self._limit.sent(len(topic) + len(payload) + _PACKET_OVERHEAD, time.monotonic())
        return self._client.publish(topic, payload, qos, retain)

    def acknowledge(self, deliveries: Sequence[tuple[int, MQTTMessage]]) -> None:
        """In order. One from an earlier connection is dropped; the broker will send it again."""
        with self._switching:
            current = (each for number, each in deliveries if number == self._connection)
            self._client.acknowledge_all(each.mid for each in current if each.qos)

    def _on_socket_open(self, _client: Client, _data: Any, opened: Any) -> None:
        opened.send_at_once()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self.deaf_since, self._heard, self.delivered_at = None, True, time.monotonic()
        self._deliver(self._connection, message)

    def _on_connect(self, client: Client, _data: Any, flags: Any, reason: Any, _: Any) -> None:
        self._answered = True
        if reason in ("Not authorized", "Bad user name or password"):
            self._trouble("the broker refused the credentials; check the username and password")
            with suppress(InputError):
                self._log_in()  # its file may have been corrected since
        elif reason.is_failure:
            self._trouble(f"the broker refused the connection: {reason}")
        else:
            self.open, self.session_kept = True, bool(flags.session_present)
            self._on_session(self.session_kept)
            self._subscribe(client)

    def _subscribe(self, client: Client) -> None:
        for filters in _in_eights(self._unwanted):
            client.unsubscribe(list(filters))
        self._asked, self._unwanted = {}, []
        for filters in _in_eights(self._subscriptions):
            self._asked[client.subscribe([(each, 1) for each in filters])[1] or 0] = filters
        if not self._asked:
            self._become_ready()

    def _on_subscribe(self, _client: Client, _data: Any, mid: int, reasons: Any, _: Any) -> None:
        answers = zip(self._asked.pop(mid, ()), reasons, strict=False)
        refused = [each for each, why in answers if why.is_failure and each not in self._optional]
        if refused:
            self.open = False
            self._trouble(
                f"the broker refused the subscription to {', '.join(refused)}; check its ACL"
            )
        elif self.open and not self._asked:
            self._become_ready()

    def _become_ready(self) -> None:
        self.deaf_since = None if self._heard else time.monotonic()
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
        self.open, self._heard, self.deaf_since = False, False, None
        if (size := self._limit.hung_up(time.monotonic())) and not self._closing:
            self._trouble(
                f"the broker hung up after a message of {size:,} bytes, which is likely over its "
                "packet limit; raise that (max_packet_size), or set mqtt.max_bytes"
            )
        elif self.ready.is_set() and not self._closing:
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


def _in_eights(filters: Sequence[str]) -> list[Sequence[str]]:
    return [filters[at : at + _FILTERS_AT_ONCE] for at in range(0, len(filters), _FILTERS_AT_ONCE)]
