"""A period of a state directory, for hindsight. The daemon may be running."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Instruction, ModelChange, Ruling, WindChange
from fieldfleet.errors import InputError
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, opening_of, step_of, steps_of
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.ledger import inside
from fieldfleet.service.recordings import Recording, replayed
from fieldfleet.service.stored_instructions import instructions_since
from fieldfleet.service.stored_maps import steps_held
from fieldfleet.service.stored_order import in_stored_order
from fieldfleet.wire import words

MOST_STEPS = 100_000  # of a period
# Readings count for so many memories before and after the period, but no more steps than this.
_MEMORIES, _MOST_AROUND = 12, 10_000


class StoredPeriod(NamedTuple):
    config: Config
    models: dict[str, FieldModel]  # the latest that were learned, of the quantities with readings
    readings: dict[str, Readings]  # of the period and around it
    changes: list[Instruction]
    steps: range

    def states(self) -> Iterator[dict[str, Estimator]]:
        seconds = self.config.clock.step
        stops = set(self.steps)
        for each in self.readings.values():
            stops.update(steps_of(each.time, seconds).tolist())
        changed = {step_of(each.time, seconds) for each in self.changes}
        stops |= {step for step in changed if min(stops) < step < max(stops)}
        casebooks = {name: Casebook() for name in self.models}
        return replayed(
            self.config, self.models, self.readings, casebooks, sorted(stops), self.changes
        )


def stored_period(config: Config, first: int | None, last: int | None) -> StoredPeriod:
    """With no first or last step, as far as the journal's readings and steps go."""
    config, given = in_stored_order(config)
    directory, seconds, grid = config.storage.dir, config.clock.step, given[config.first].grid
    with (
        readable(directory),
        closing(Journal(directory, grid.projection, True, config.quantities)) as journal,
    ):
        steps = _within(steps_held(journal, seconds), first, last, journal, seconds)
        latest = instructions_since(math.inf, config, given, journal)
        models = given | {e.quantity: e.model for e in latest if isinstance(e, ModelChange)}
        memory = max(each.longest_memory for each in models.values())
        around = math.ceil(min(_MEMORIES * memory / seconds, _MOST_AROUND))
        start, end = (opening_of(e, seconds) for e in (steps.start - around, steps.stop + around))
        chunks = list(journal.all_history(start, end, belated=True))
        events = list(instructions_since(start, config, models, journal))
    readings = {n: inside(Readings.joined([each[n] for each in chunks]), grid) for n in models}
    readings = {name: each for name, each in readings.items() if len(each.time)}
    if not readings:
        raise InputError(f"{directory}: has no readings in or near that period")
    for name, each in readings.items():
        if models[name].provisional:
            models[name] = Recording(each, grid, config.of(name)).fit().model
    changes: list[Instruction] = [e for e in events if isinstance(e, WindChange | Ruling)]
    return StoredPeriod(config, {n: models[n] for n in readings}, readings, changes, steps)


def _within(
    held: range, first: int | None, last: int | None, journal: Journal, seconds: float
) -> range:
    if first is None:
        # A lockstep daemon starts at step 0, which may be decades before its first reading.
        first = max(held.start, step_of(journal.earliest_time() or 0, seconds))
    start, stop = first, held.stop if last is None else last + 1
    if start < held.start and (
        early := journal.first_belated(opening_of(start, seconds), math.inf)
    ):
        held = range(min(step_of(early, seconds), held.start), held.stop)
    steps = range(max(start, held.start), min(stop, held.stop))
    if not steps:
        whole = words.period(held.start, held.stop - 1, seconds)
        raise InputError(f"{journal.directory}: holds nothing of that period; it has {whole}")
    if len(steps) > MOST_STEPS:
        raise InputError(
            f"that period has {len(steps):,} steps, and the most is {MOST_STEPS:,}; "
            "shorten it with --since and --until"
        )
    return steps
