"""The closed loop with no broker: the world and the engine, called in turn."""

from collections.abc import Iterator
from typing import NamedTuple

from fieldfleet.engine.engine import Engine, Outcome
from fieldfleet.engine.events import Event, ModelChange
from fieldfleet.learning.fitting import fit_readings
from fieldfleet.learning.schedule import MOST_READINGS, RefitSchedule
from fieldfleet.model.readings import Reading, Readings, start_of
from fieldfleet_sim.scoring import Score
from fieldfleet_sim.world import Orders, Traffic, World


class Turn(NamedTuple):
    traffic: Traffic
    outcome: Outcome
    score: Score  # so far


def orders_in(outcome: Outcome) -> Orders:
    wanted = outcome.coverage.coverage.partition.cells, set(outcome.coverage.wanted.tolist())
    return Orders({target.node: target for target in outcome.targets}, outcome.awake, wanted)


def turns(world: World, engine: Engine, steps: int) -> Iterator[Turn]:
    """The engine's first step introduces the fleet; `steps` scored ones follow it."""
    schedule, heard, learned = (
        RefitSchedule(engine.settings.sensors.refit_steps),
        list[Reading](),
        list[Event](),
    )
    model, first, score = world.model, engine.first_step, Score()
    hello = world.introduce(start_of(first + 0.5, model.step_seconds))
    outcome = engine.step(first, Readings.of([]), hello.statuses)
    for step in range(first + 1, first + 1 + steps):
        traffic = world.step(step, orders_in(outcome))
        outcome = engine.step(step, Readings.of(traffic.readings), [*traffic.statuses, *learned])
        if engine.model.provisional:
            heard, learned = (heard + traffic.readings)[-MOST_READINGS:], []
            schedule.note(len(traffic.readings))
            if schedule.take_if_due():
                fit = fit_readings(
                    Readings.of(heard), model.grid, model.step_seconds, simple="moving"
                )
                learned = [ModelChange(start_of(step + 1.5, model.step_seconds), fit.model)]
        score.add(world.frame, outcome.estimate, model.typical_at(step), len(traffic.readings))
        yield Turn(traffic, outcome, score)


def run(world: World, engine: Engine, steps: int) -> Score:
    score = Score()
    for turn in turns(world, engine, steps):
        score = turn.score
    return score
