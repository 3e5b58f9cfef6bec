"""The daemon's connections: to its own broker, and to any other that a source is on."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from paho.mqtt.client import MQTTMessage

from fieldfleet.service.config import Config
from fieldfleet.service.intake import Delivery
from fieldfleet.service.link import Link
from fieldfleet.service.logs import log
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.commands import SUBSCRIPTIONS
from fieldfleet.wire.encode import dumps
from fieldfleet.wire.filters import without_overlap
from fieldfleet.wire.topics import Topics

OWN = ""  # the name of the broker in [mqtt]

_ECHO_SECONDS = 5.0  # in which the daemon's own status should come back to it
_QUIET_SECONDS = 10.0


class Brokers:
    def __init__(
        self,
        config: Config,
        metrics: Metrics,
        deliver: Callable[[int, MQTTMessage, str], None],
        on_ready: Callable[[], None],
    ) -> None:
        topics = Topics(config.mqtt.prefix)
        ticks = ["tick"] if config.clock.mode == "lockstep" else []
        own = [topics.node("+", "reading"), topics.node("+", "status")]
        own += map(topics.of, [*SUBSCRIPTIONS, *ticks, "status"])
        client_id = f"fieldfleet:{config.mqtt.prefix}".replace("/", ":")
        self._metrics, self._probed_at = metrics, 0.0
        self._sessions: dict[str, str] = {}  # that an earlier run left, by broker
        self.links: dict[str, Link] = {}
        for name, settings in {OWN: config.mqtt, **config.broker}.items():
            sources = [each.subscription for each in config.source if (each.broker or OWN) == name]
            if name != OWN and not sources:
                continue
            with config.blamed("mqtt" if name == OWN else f"broker.{name}"):
                self.links[name] = Link(
                    settings,
                    settings.client_id or f"{client_id}:{name}".removesuffix(":"),
                    without_overlap(own if name == OWN else [], sources),
                    partial(deliver, broker=name),  # type: ignore[call-arg]
                    durable=True,
                    will=(topics.of("status"), dumps({"online": False})) if name == OWN else None,
                    on_ready=on_ready if name == OWN else lambda: None,
                    on_session=partial(self._note_session, name),
                    optional=[topics.of("status")],
                    name=name,
                )
        self.own = self.links[OWN]

    def remembered(self) -> dict[str, Any]:
        return {
            name: {"session": self._sessions.get(name), "filters": link.filters_held}
            for name, link in self.links.items()
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        for name in self.links.keys() & remembered.keys():
            self._sessions[name] = remembered[name]["session"]
            self.links[name].drop_unwanted(remembered[name]["filters"])

    def _note_session(self, name: str, kept: bool) -> None:
        link = self.links[name]
        if not kept and self._sessions.get(name) == link.session:
            self._metrics.sessions_lost.inc()
            log.warning(
                "the broker has dropped our session and its subscriptions, so what was sent while "
                "we were away is lost; turn on its persistence, or raise its session expiry",
                broker=link.url,
            )
        self._sessions[name] = link.session

    def start(self) -> None:
        for link in self.links.values():
            link.start()

    def close(self) -> None:
        for link in self.links.values():
            link.close()

    def acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        for name, link in self.links.items():
            link.acknowledge([each[:2] for each in deliveries if each[2] == name])

    @property
    def alive(self) -> bool:
        return all(link.alive for link in self.links.values())

    @property
    def is_deaf(self) -> bool:
        deaf_since = self.own.deaf_since
        return deaf_since is not None and time.monotonic() - deaf_since > _ECHO_SECONDS

    def probe_if_quiet(self, announce: Callable[[], None], echoes: bool) -> None:
        """A quiet fleet and a dead line differ in whether our own status comes back.

        `echoes` says that it has done so before. If not, its absence proves nothing.
        """
        link, now = self.own, time.monotonic()
        if link.ready.is_set() and now - max(link.delivered_at, self._probed_at) > _QUIET_SECONDS:
            self._probed_at = now
            if echoes:
                link.deaf_since = link.deaf_since or now
            announce()

    def problems(self) -> list[str]:
        found = [
            link.problem if name == OWN else f"broker.{name}: {link.problem}"
            for name, link in self.links.items()
            if link.problem
        ]
        if not found and self.is_deaf:
            found.append(
                "the broker has delivered nothing, not even our own status; check the network, and "
                "that its ACL lets this user read the subscribed topics"
            )
        return found
