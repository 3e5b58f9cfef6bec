"""A recording, published as if its nodes were sending it."""

import json
import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.engine import AllReadings
from fieldfleet.engine.replay import by_step, steps_to_map
from fieldfleet.errors import InputError
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import Readings, spell_censored
from fieldfleet.service.config import Config
from fieldfleet.service.link import Link
from fieldfleet.wire.encode import dumps, stated_value
from fieldfleet.wire.topics import Topics, as_node_name

_PATIENCE_SECONDS = 15
_STEP_PATIENCE_SECONDS = 600
_UNCONFIRMED = 500  # messages


class Playback:
    def __init__(self, config: Config) -> None:
        self._config, self._topics = config, Topics(config.mqtt.prefix)
        self._closed, self._news, self._sent = None, threading.Condition(), list[Any]()
        self._link = Link(
            config.mqtt, f"replay-{secrets.token_hex(4)}", [self._topics.of("step")], self._deliver
        )

    def _deliver(self, _connection: int, message: MQTTMessage) -> None:
        with self._news, suppress(ValueError, LookupError, TypeError):
            self._closed = json.loads(message.payload)["step"]
            self._news.notify_all()

    def play(self, readings: AllReadings, speed: float) -> Iterator[int]:
        """Yields how many more have been sent."""
        each = by_quantity(readings)
        self._link.start()
        try:
            if not self._link.ready.wait(_PATIENCE_SECONDS):
                raise InputError(f"{self._config.path}: mqtt.url: {self._link.problem}")
            lockstep = self._config.clock.mode == "lockstep"
            yield from self._in_lockstep(each) if lockstep else self._timed(each, speed)
            self._confirm()
        finally:
            self._link.close()

    def _timed(self, readings: Mapping[str, Readings], speed: float) -> Iterator[int]:
        """Each is stamped with the moment that it is sent, or the daemon would find it too late."""
        whole = Readings.joined(list(readings.values()))
        names = np.repeat(list(readings), [len(each.time) for each in readings.values()])
        began, first = time.time(), whole.time.min()
        for index in np.argsort(whole.time, kind="stable").tolist():
            time.sleep(max(began + (whole.time[index] - first) / speed - time.time(), 0))
            self._send(str(names[index]), whole, index, time.time())
            yield 1

    def _in_lockstep(self, readings: Mapping[str, Readings]) -> Iterator[int]:
        last, seconds = None, self._config.clock.step
        steps = steps_to_map(Readings.joined(list(readings.values())), seconds)
        feeds = {name: by_step(each, seconds, steps) for name, each in readings.items()}
        for step in steps:
            if last != step - 1 and step > 0:
                self._tick(step - 1, 0)
            sent = 0
            for name, feed in feeds.items():
                taken = next(feed)[1]
                for index, when in enumerate(taken.time.tolist()):
                    self._send(name, taken, index, when)
                sent += len(taken.time)
            self._tick(last := step, sent)
            yield sent

    def _tick(self, step: int, messages: int) -> None:
        self._link.publish(
            self._topics.of("tick"), dumps({"step": step, "messages": messages}), qos=1
        )
        with self._news:
            if not self._news.wait_for(lambda: self._closed == step, _STEP_PATIENCE_SECONDS):
                raise InputError(f"the daemon did not close step {step}; see its log")

    def _send(self, quantity: str, readings: Readings, index: int, when: float) -> None:
        node, _, x, y, value, variance = (column[index] for column in readings)
        message = {
            **stated_value(quantity, spell_censored(value, variance), variance),
            "x": x,
            "y": y,
            "time": when,
            "id": secrets.token_hex(8),
        }
        topic = self._topics.node(as_node_name(node), "reading")
        self._sent.append(self._link.publish(topic, dumps(message), qos=1))
        if len(self._sent) >= _UNCONFIRMED:
            self._confirm()

    def _confirm(self) -> None:
        with suppress(RuntimeError, ValueError):
            for last in self._sent[-1:]:
                last.wait_for_publish(_PATIENCE_SECONDS)
            if all(each.is_published() for each in self._sent):
                self._sent.clear()
                return
        raise InputError(f"the broker stopped taking readings: {self._link.problem or 'no answer'}")
