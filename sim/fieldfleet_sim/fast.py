"""The closed loop with no broker: the world and the engine, called in turn."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fieldfleet.engine.engine import Engine, Outcome
from fieldfleet.engine.events import Event, ModelChange
from fieldfleet.learning.fitting import fit_readings
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.schedule import MOST_READINGS, PLACE_SAMPLES, RefitSchedule, with_earlier
from fieldfleet.learning.thinning import condensed
from fieldfleet.model.distance import distance_of
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.quantities import sorted_by_quantity
from fieldfleet.model.readings import Reading, Readings, start_of
from fieldfleet_sim.scoring import Score
from fieldfleet_sim.world import Orders, Traffic, World


class Turn(NamedTuple):
    traffic: Traffic
    outcome: Outcome
    score: Score  # so far, of the first quantity
    scores: Mapping[str, Score] = {}  # of each


def orders_in(outcome: Outcome) -> Orders:
    wanted = outcome.coverage.coverage.partition.cells, set(outcome.coverage.wanted.tolist())
    return Orders({target.node: target for target in outcome.targets}, outcome.awake, wanted)


class _Learner:
    """What the daemon's learner does, at once and with no journal."""

    def __init__(self, ground: Ground, step_seconds: float, every: int, quantity: str) -> None:
        self._quantity = quantity
        self._ground, self._seconds, self._schedule = ground, step_seconds, RefitSchedule(every)
        self._heard: list[Reading] = []
        self._record = Readings.of([])

    def hear(self, readings: list[Reading], outcome: Outcome) -> list[Event]:
        grid, seconds = self._ground.grid, self._seconds
        readings = [each for each in readings if each.quantity == self._quantity]
        self._heard += readings
        self._schedule.note(len(readings), contradicted=outcome.contradicted)
        if not self._schedule.take_if_due():
            return []
        heard = Readings.of(self._heard)
        heard = heard.where(
            ~np.isin(heard.node, outcome.distrusted) & (grid.site_at(heard.x, heard.y) != OUTSIDE)
        )
        self._record = condensed(
            Readings.joined([self._record, heard]), grid, seconds, PLACE_SAMPLES
        )
        del self._heard[:-MOST_READINGS]
        latest = heard.where(np.arange(len(heard.time))[-MOST_READINGS:])
        fit = fit_readings(with_earlier(self._record, latest), grid, seconds, ground=self._ground)
        if fit.is_guess:
            return []
        return [ModelChange(start_of(outcome.step + 1.5, seconds), fit.model, self._quantity)]


def steered(world: World, engine: Engine, step: int, orders: Orders) -> Traffic:
    """A step in which reports are answered as they come, as the daemon's pilot does."""
    helm, whole = engine.dispatcher.helm, Traffic()
    helm.live, engine.posts_to_helm = True, False
    end = start_of(step + 1, world.model.step_seconds)
    for now, traffic in world.slices(step, lambda: orders):
        helm.post(traffic.statuses, Readings.of(traffic.readings))
        if now < end:
            orders.targets |= {target.node: target for target in helm.react(now)}
        whole.statuses += traffic.statuses
        whole.readings += traffic.readings
    return whole


def turns(world: World, engine: Engine, steps: int, ground: Ground | None = None) -> Iterator[Turn]:
    """The engine's first step introduces the fleet; `steps` scored ones follow it.

    An engine with no model learns one, on `ground` if more is known of the area than its grid.
    """
    model, first, scores = world.model, engine.first_step, {n: Score() for n in engine.quantities}
    ground = ground or Ground(model.grid, distance_of(engine.model.prior))
    learners = {
        name: _Learner(ground, model.step_seconds, each.settings.sensors.refit_steps, name)
        for name, each in engine.quantities.items()
        if each.model.provisional
    }
    hello, learned = world.introduce(start_of(first + 0.5, model.step_seconds)), list[Event]()
    outcome = engine.step(first, Readings.of([]), hello.statuses)
    orders = orders_in(outcome)
    for step in range(first + 1, first + 1 + steps):
        if world.vessels:
            traffic = steered(world, engine, step, orders)
        else:
            traffic = world.step(step, orders)
        readings = sorted_by_quantity(traffic.readings, engine.first)
        outcome = engine.step(step, readings, [*traffic.statuses, *learned])
        earlier = orders.targets if world.vessels else {}
        orders = orders_in(outcome)
        orders.targets = earlier | orders.targets
        learned = []
        for own, truth in zip(outcome.each, world.quantities.values(), strict=True):
            name, usual = own.quantity, truth.model
            if name in learners:
                learned += learners[name].hear(traffic.readings, own)
            if usual.provisional:
                usual = engine.quantities[name].tracker.current.model
            scores[name].add(truth.frame, own.estimate, usual.typical_at(step), own.readings)
        yield Turn(traffic, outcome, scores[engine.first], scores)


def run(world: World, engine: Engine, steps: int) -> Score:
    score = Score()
    for turn in turns(world, engine, steps):
        score = turn.score
    return score
