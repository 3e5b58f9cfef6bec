"""From a state directory to an engine that is where an unbroken run would be."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from fieldfleet.engine.engine import Engine, Models
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Instruction, ModelChange
from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged
from fieldfleet.files.text import naming
from fieldfleet.learning.remembering import remembering
from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import Readings, opening_of, step_of
from fieldfleet.service.checkpoint import (
    Checkpoint,
    identity_of,
    read_checkpoint,
    set_aside,
    sightings_in,
)
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.journal import Journal
from fieldfleet.service.ledger import all_inside, awaited_step, taken_in
from fieldfleet.service.logs import log
from fieldfleet.service.place_record import read_record
from fieldfleet.service.recollection import recollect, stored_roster
from fieldfleet.service.stored_instructions import instructions_since

# With no checkpoint, readings this many memories old are passed over: e⁻³⁰ of them is left.
_MEMORIES = 30
_FEWEST_STEPS = 2000
_STEPS_WITH_LAYERS = 10_000  # which may never forget
COVERAGE_WINDOWS = 2  # are read again; a cell last seen before them counts as never seen

Progress = Callable[[int, int], None]  # steps done, and in all. It may raise, to stop the work.


def unwatched(_done: int, _total: int) -> None:
    pass


class Replay(NamedTuple):
    awaited: float = math.inf  # see Tracker
    belated_from: float | None = None  # if given, readings that came too late count from then
    progress: Progress = unwatched


@contextmanager
def sole_use(directory: Path) -> Iterator[None]:
    """The kernel drops the lock when the process ends, however it ends."""
    import fcntl

    with naming(directory):
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{directory}: another fieldfleet is using it; stop that one, "
                "or give this one its own storage.dir"
            ) from None
        yield


def checkpoints_in(
    config: Config, models: Mapping[str, FieldModel], journal: Journal, tidy: bool = True
) -> dict[str, Checkpoint]:
    found = {}
    for name, model in models.items():
        identity, number = identity_of(config.of(name), model), journal.of(name).number
        if checkpoint := read_checkpoint(journal.directory, identity, tidy, number):
            found[name] = checkpoint
    return found


def recover(
    config: Config,
    model: Models,
    journal: Journal,
    now: float | None,
    progress: Progress = unwatched,
) -> tuple[Engine, int]:
    """The engine, and the last step that it has closed. `now` is None in lockstep."""
    seconds, directory = config.clock.step, journal.directory
    present = 0 if now is None else step_of(now, seconds)
    stored = journal.mark("closed")
    closed = present - 1 if stored is None else step_of(stored, seconds) - 1
    models = by_quantity(model, config.first)
    saved = {} if stored is None else checkpoints_in(config, models, journal)
    if now is not None and set_back(config, closed, now):
        log.warning(
            "the clock is behind the last step; going back", seconds=(closed - present) * seconds
        )
        closed = present - 1
    saved = {
        name: each
        for name, each in saved.items()
        if each.step <= closed - config.clock.late_steps * models[name].rests_at_prior
    }
    origin, heard = journal.mark("origin"), journal.mark("heard")
    if heard is None or (now is not None and heard > now):
        heard = opening_of(closed + 1, seconds)
    with journal.transaction():
        journal.set_mark("taken", taken_in(journal))
        if now is not None:
            journal.set_mark("heard", heard)
        journal.set_mark("closed", opening_of(closed + 1, seconds))
        journal.set_mark(
            "origin", min(math.inf if origin is None else origin, opening_of(closed + 1, seconds))
        )
    replay = Replay(math.inf if now is None else awaited_step(config, heard), progress=progress)
    try:
        engine = rebuild(config, models, journal, closed, saved, replay=replay)
    except Damaged as error:
        for name in saved:
            set_aside(directory, error, journal.of(name).number)
        engine, saved = rebuild(config, models, journal, closed, None, replay=replay), {}
    if parts := recollect(journal):
        engine.recall(parts["engine"])
    if stored is not None:
        log.info("recovered", step=closed, from_checkpoint=len(saved) == len(models))
    return engine, closed


def rebuild(
    config: Config,
    model: Models,
    journal: Journal,
    closed: int,
    checkpoint: Checkpoint | Mapping[str, Checkpoint] | None,
    ahead: bool = True,
    replay: Replay = Replay(),  # noqa: B008
) -> Engine:
    """The engine as of a step. With `ahead`, it also holds what steps took in for later steps."""
    seconds, models = config.clock.step, by_quantity(model, config.first)
    given = by_quantity(checkpoint or {}, config.first)
    saved = {name: each for name, each in given.items() if each.step <= closed}
    unsaved = [name for name in models if name not in saved]
    origin = min(journal.mark("origin") or 0, replay.belated_from or math.inf)
    first = min(step_of(origin, seconds), closed + 1)
    since = -math.inf if unsaved else opening_of(min(e.step for e in saved.values()), seconds)
    events, starts = list(instructions_since(since, config, models, journal)), []
    for name in unsaved:
        start = first
        if models[name].initial is None:
            start, events = _without_the_distant_past(
                config, models[name], journal.of(name), first, closed, events
            )
        starts.append(start)
    engine = config.build_engine(models, min(starts, default=first))
    for quantity in engine.quantities.values():
        quantity.tracker.awaited = replay.awaited
    try:
        engine.resume(events, saved)
    except KeyError as error:
        raise Damaged(f"it lacks {error}") from None
    engine.posts_to_helm = False
    roster = stored_roster(journal, recollect(journal))
    if roster is None:
        engine.roster.hear(journal.statuses(), Readings.of([]))
    else:
        engine.roster.nodes = dict(roster)
    since = opening_of(engine.settled_step, seconds)
    for name, quantity in engine.quantities.items():
        sightings, coverage = (
            sightings_in(saved[name]) if name in saved else None,
            quantity.coverage,
        )
        if sightings and sightings.layout == fingerprint(coverage.layout):
            coverage.take_up(sightings.arrays)
        else:
            since = min(since, opening_of(closed, seconds) - COVERAGE_WINDOWS * coverage.window)
    end, until = (
        (math.inf, taken_in(journal)) if ahead else (opening_of(closed + 2, seconds), math.inf)
    )
    history = journal.all_history(since, end, until, belated=replay.belated_from is not None)
    _run_again(engine, history, closed, replay.progress)
    if roster is not None:
        engine.roster.nodes = roster
    engine.dispatcher.helm.know(engine.roster.nodes)
    engine.posts_to_helm = True
    return engine


def _run_again(
    engine: Engine, history: Iterator[dict[str, Readings]], closed: int, progress: Progress
) -> None:
    trackers, seconds = [e.tracker for e in engine.quantities.values()], engine.model.step_seconds
    first = min(each.current.step for each in trackers)
    for tracker in trackers:
        tracker.on_step = lambda step: progress(step - first, closed - first)
    for readings in history:
        progress(min(each.current.step for each in trackers) - first, closed - first)
        if times := [each.time[-1] for each in readings.values() if len(each.time)]:
            step = min(step_of(float(max(times)), seconds) - 1, closed)
            engine.catch_up(step, all_inside(readings, engine.model.grid))
    engine.catch_up(closed, Readings.of([]))
    for tracker in trackers:
        tracker.on_step = int


def steps_remembered(model: FieldModel) -> int:
    steps = min(_MEMORIES * model.memory / model.step_seconds, 2.0**62)
    return max(math.ceil(steps), _FEWEST_STEPS)


def _without_the_distant_past(
    config: Config,
    model: FieldModel,
    journal: Journal,
    origin: int,
    closed: int,
    events: list[Instruction],
) -> tuple[int, list[Instruction]]:
    """The first step to run again. What lasts from before it comes from the record of places."""
    seconds = config.clock.step
    changes = [e for e in events if isinstance(e, ModelChange) and e.quantity == journal.quantity]
    lasting = any(each.layers for each in (model, *(change.model for change in changes)))
    remembered = steps_remembered(model)
    if not lasting:
        return max(origin, closed - remembered), events
    first = max(origin, closed - max(remembered, _STEPS_WITH_LAYERS))
    if (pruned := journal.mark("pruned")) is not None:
        first = max(first, min(step_of(pruned, seconds) + config.clock.late_steps, closed))
    if first == origin:
        return first, events
    # The engine starts this early, so that even its first readings may be late.
    start = opening_of(first - config.clock.late_steps - 1, seconds)
    past = [each for each in changes if each.time <= start]
    record = read_record(journal, model.grid)
    recalled = remembering(past[-1].model if past else model, record.where(record.time < start))
    replaced = set(map(id, past))
    return first, [
        ModelChange(start, recalled, journal.quantity),
        *(e for e in events if id(e) not in replaced),
    ]


def stored_estimator(config: Config, step: int | None) -> Estimator:
    """The first quantity's; see `stored_maps`."""
    from fieldfleet.service.stored_maps import stored_engine

    engine = stored_engine(config, step)
    return engine.states()[engine.first]


def set_back(config: Config, closed: int, now: float) -> bool:
    """Whether the clock has gone so far back that new readings would count as too late."""
    behind = closed - step_of(now, config.clock.step)
    return behind >= max(config.clock.late_steps, 2)
