"""The closed loop through a broker, against a daemon in another thread or process."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.model.quantities import first_of
from fieldfleet.model.readings import Reading, start_of, step_of
from fieldfleet.service.config import Config
from fieldfleet.service.logs import log
from fieldfleet_sim.radio import Radio
from fieldfleet_sim.scoring import Score
from fieldfleet_sim.world import Traffic, World

_ENDS = ("low90", "high90")
_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 600  # a step on a very large grid
# The daemon plans in the first half of a step, so by now the targets have come.
_ACT_AT = 0.75


class LiveRun:
    def __init__(
        self,
        world: World,
        config: Config,
        reveal: Callable[[int, Floats], None] | None = None,
        continuous: bool = False,
    ) -> None:
        """`reveal` is told the first quantity's true field before the daemon maps it.

        `continuous` says that the field is read all through a step, as it is by vessels.
        """
        self._reveal, self._continuous = reveal, continuous or bool(world.vessels)
        self._world, self._config = world, config
        self._radio = Radio(config.mqtt, [node.name for node in world.nodes])
        self.scores = {name: Score() for name in world.quantities}
        self.score = first_of(self.scores)

    def __enter__(self) -> "LiveRun":
        if problem := self._radio.connect(_CONNECT_SECONDS):
            self._radio.close()
            raise InputError(
                f"{self._config.path}: mqtt.url: {problem} at {self._config.mqtt.url}; "
                "start the broker, or correct the address"
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._radio.close()

    def report(self) -> dict[str, Any]:
        named = {name: each.report() for name, each in self.scores.items() if name}
        return {
            **({"quantities": named} if named else {}),
            **self.score.report(),
            **(self._world.logbook.report() if self._world.vessels else {}),
        }

    def steps(self) -> Iterator[int]:
        """Yields each step's number once the daemon has mapped it, or it is over."""
        return self._lockstep() if self._config.clock.mode == "lockstep" else self._by_the_clock()

    def _lockstep(self) -> Iterator[int]:
        radio, world = self._radio, self._world

        def daemon_is_up() -> bool:
            return bool(radio.heard.get("status", {}).get("online"))

        while not radio.wait(daemon_is_up, 5):
            log.info("waiting for the daemon")
        if radio.heard["status"].get("mode") != "lockstep":
            raise InputError(
                'the daemon follows the wall clock; give it clock.mode = "lockstep" too'
            )
        first = radio.heard["status"]["next_step"]
        self._exchange(first, world.introduce(start_of(first + 0.5, self._config.clock.step)))
        for step in count(first + 1):
            traffic = world.step(step, radio.orders())
            if self._reveal is not None:
                self._reveal(step, world.frame)
            self._exchange(step, traffic)
            self._score(step, self._frames(), traffic.readings)
            yield step

    def _exchange(self, step: int, traffic: Traffic) -> None:
        radio = self._radio
        mapped = self._world.model.grid.size <= self._config.mqtt.map_pixels
        ours = Counter(node.kind for node in self._world.nodes)
        if not self._world.vessels:  # which go on with a route when they hear nothing
            radio.forget_orders()
        radio.tick(step, radio.send(traffic))

        def answered() -> bool:
            if not (radio.has("step", step) and radio.has("wanted", step)):
                return False
            sent = radio.heard["step"]
            for name, topic in self._map_topics().items():
                informed = sent.get("quantities", {}).get(name, sent)["mean"] is not None
                has_map = mapped and informed and topic not in sent.get("too_large", ())
                if has_map and not radio.has(topic, step):
                    return False
            targets, duties = radio.orders_after(step)
            return targets >= min(sent["targets"], ours["robot"]) and duties >= min(
                sent["duties"], ours["fixed"]
            )

        def gone() -> bool:
            return not radio.heard["status"].get("online")

        radio.wait(lambda: answered() or gone(), _ANSWER_SECONDS)
        if not answered():
            raise InputError(f"the daemon did not answer step {step}; see its log")

    def _in_real_time(self, step: int) -> Iterator[int]:
        """Vessels never wait for a map, so each is scored in the course of the next step."""
        radio, world, earlier = self._radio, self._world, None
        while True:
            step = max(step + 1, step_of(time.time(), self._config.clock.step))
            readings: list[Reading] = []
            time.sleep(max(start_of(step, self._config.clock.step) - time.time(), 0))
            for due, traffic in world.slices(step, radio.orders):
                time.sleep(max(due - time.time(), 0))
                radio.send(traffic)
                readings += traffic.readings
                if earlier is not None and self._is_mapped(earlier[0]):
                    self._score(*earlier)
                    earlier = None
            earlier = step, self._frames(), readings
            yield step

    def _by_the_clock(self) -> Iterator[int]:
        radio, world, seconds = self._radio, self._world, self._config.clock.step
        radio.send(world.introduce(time.time()))
        step = step_of(time.time(), seconds)
        if self._continuous:
            yield from self._in_real_time(step)
        while True:
            step = max(step + 1, step_of(time.time(), seconds))
            time.sleep(max(start_of(step + _ACT_AT, seconds) - time.time(), 0))
            traffic = world.step(step, radio.orders())
            radio.send(traffic)
            patience = start_of(step + 1 + _ACT_AT, seconds) - time.time()
            radio.wait(partial(self._is_mapped, step), patience)
            self._score(step, self._frames(), traffic.readings)
            yield step

    def _map_topics(self) -> dict[str, str]:
        return {name: f"quantity/{name}/map" if name else "map" for name in self.scores}

    def _is_mapped(self, step: int) -> bool:
        return all(self._radio.has(topic, step) for topic in self._map_topics().values())

    def _frames(self) -> dict[str, Floats]:
        return {name: each.frame for name, each in self._world.quantities.items()}

    def _score(self, step: int, truths: dict[str, Floats], readings: list[Reading]) -> None:
        counts = Counter(each.quantity for each in readings)
        for name, topic in self._map_topics().items():
            model, published = self._world.quantities[name].model, self._radio.heard.get(topic, {})
            if published.get("step") == step and len(published["mean"]) == model.grid.size:
                pixels = model.grid.pixel_of_site
                mean, std = (np.array(published[key], float)[pixels] for key in ("mean", "std"))
                estimate = Estimate(model.grid, step, mean, std)
                ends = [np.array(published[e], float)[pixels] for e in _ENDS if e in published]
                usual = model.typical_at(step)
                self.scores[name].add(truths[name], estimate, usual, counts[name], ends)
