"""From a state directory to an engine that is where an unbroken run would be."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fieldfleet.engine.engine import Engine
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Instruction, ModelChange
from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged
from fieldfleet.files.text import naming
from fieldfleet.learning.remembering import remembering
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, opening_of, step_of
from fieldfleet.service.checkpoint import Checkpoint, read_checkpoint, set_aside, sightings_in
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.ledger import awaited_step, inside, taken_in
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


def identity_of(config: Config, model: FieldModel) -> str:
    sensors, sizing = config.sensors, config.sizing(model)
    belief = sizing.kind, sizing.rank, sizing.tile, sizing.overlap
    return fingerprint(
        replace(model, floor_declared=False),  # which only clips what is published
        belief,
        config.clock.late_steps,
        sensors.outliers,
        sensors.faults,
        sensors.calibrate,
        sensors.scale,
    )


def recover(
    config: Config,
    model: FieldModel,
    journal: Journal,
    now: float | None,
    progress: Progress = unwatched,
) -> tuple[Engine, int]:
    """The engine, and the last step that it has closed. `now` is None in lockstep."""
    seconds, directory = config.clock.step, journal.directory
    present = 0 if now is None else step_of(now, seconds)
    stored = journal.mark("closed")
    closed = present - 1 if stored is None else step_of(stored, seconds) - 1
    checkpoint = (
        read_checkpoint(directory, identity_of(config, model)) if stored is not None else None
    )
    if now is not None and set_back(config, closed, now):
        log.warning(
            "the clock is behind the last step; going back", seconds=(closed - present) * seconds
        )
        closed = present - 1
    if (
        checkpoint is not None
        and checkpoint.step > closed - config.clock.late_steps * model.rests_at_prior
    ):
        checkpoint = None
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
        engine = rebuild(config, model, journal, closed, checkpoint, replay=replay)
    except Damaged as error:
        set_aside(directory, error)
        engine, checkpoint = rebuild(config, model, journal, closed, None, replay=replay), None
    if parts := recollect(journal):
        engine.recall(parts["engine"])
    if stored is not None:
        log.info("recovered", step=closed, from_checkpoint=checkpoint is not None)
    return engine, closed


def rebuild(
    config: Config,
    model: FieldModel,
    journal: Journal,
    closed: int,
    checkpoint: Checkpoint | None,
    ahead: bool = True,
    replay: Replay = Replay(),  # noqa: B008
) -> Engine:
    """The engine as of a step. With `ahead`, it also holds what steps took in for later steps."""
    seconds = config.clock.step
    origin = min(journal.mark("origin") or 0, replay.belated_from or math.inf)
    first = min(step_of(origin, seconds), closed + 1)
    if checkpoint is not None and checkpoint.step > closed:
        checkpoint = None
    since = -math.inf if checkpoint is None else opening_of(checkpoint.step, seconds)
    events = list(instructions_since(since, config, model, journal))
    if checkpoint is None and model.initial is None:
        first, events = _without_the_distant_past(config, model, journal, first, closed, events)
    engine = config.build_engine(model, first)
    engine.tracker.awaited = replay.awaited
    try:
        engine.resume(events, checkpoint)
    except KeyError as error:
        raise Damaged(f"it lacks {error}") from None
    engine.posts_to_helm = False
    roster = stored_roster(journal, recollect(journal))
    start = opening_of(engine.tracker.settled.step, seconds)
    if roster is None:
        engine.roster.hear(journal.statuses(), Readings.of([]))
    else:
        engine.roster.nodes = dict(roster)
    sightings = checkpoint and sightings_in(checkpoint)
    if sightings and sightings.layout == fingerprint(engine.coverage.layout):
        engine.coverage.take_up(sightings.arrays)
    else:
        start = min(start, opening_of(closed, seconds) - COVERAGE_WINDOWS * engine.coverage.window)
    end, until = (
        (math.inf, taken_in(journal)) if ahead else (opening_of(closed + 2, seconds), math.inf)
    )
    history = journal.history(start, end, until, belated=replay.belated_from is not None)
    _run_again(engine, history, closed, replay.progress)
    if roster is not None:
        engine.roster.nodes = roster
    engine.dispatcher.helm.know(engine.roster.nodes)
    engine.posts_to_helm = True
    return engine


def _run_again(
    engine: Engine, history: Iterator[Readings], closed: int, progress: Progress
) -> None:
    tracker, seconds = engine.tracker, engine.model.step_seconds
    first = tracker.current.step
    tracker.on_step = lambda step: progress(step - first, closed - first)
    for readings in history:
        progress(tracker.current.step - first, closed - first)
        if len(readings.time):
            step = min(step_of(float(readings.time[-1]), seconds) - 1, closed)
            engine.catch_up(step, inside(readings, engine.model.grid))
    engine.catch_up(closed, Readings.of([]))
    tracker.on_step = int


def _steps_remembered(model: FieldModel) -> int:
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
    changes = [each for each in events if isinstance(each, ModelChange)]
    lasting = any(each.layers for each in (model, *(change.model for change in changes)))
    remembered = _steps_remembered(model)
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
    return first, [ModelChange(start, recalled), *(e for e in events if id(e) not in replaced)]


def stored_estimator(config: Config, step: int | None) -> Estimator:
    return stored_engine(config, step).tracker.current


def stored_engine(config: Config, step: int | None) -> Engine:
    """As of the last step closed, or at a given one with the readings that came too late for it.

    It changes nothing, so the daemon may be running.
    """
    model, directory = config.build_model(), config.storage.dir
    with (
        readable(directory),
        closing(Journal(directory, model.grid.projection, read_only=True)) as journal,
    ):
        first, end = (
            step_of(journal.mark(name) or 0, config.clock.step) for name in ("origin", "closed")
        )
        if (pruned := journal.mark("pruned")) is not None:
            first = max(first, step_of(pruned, config.clock.step))
        belated_from = None
        if step is not None and step < end:
            earliest = max(
                opening_of(first, config.clock.step) if pruned else -math.inf,
                (step - _steps_remembered(model)) * config.clock.step,
            )
            belated_from = journal.first_belated(earliest, opening_of(step + 1, config.clock.step))
        if step is not None and not (step < end and (first <= step or belated_from is not None)):
            raise InputError(f"{directory}: holds steps {first} to {end - 1}, and not step {step}")
        checkpoint = read_checkpoint(directory, identity_of(config, model), tidy=False)
        if belated_from is not None:
            checkpoint = None  # which lacks them
        last, replay = end - 1 if step is None else step, Replay(belated_from=belated_from)
        return rebuild(config, model, journal, last, checkpoint, False, replay)


def set_back(config: Config, closed: int, now: float) -> bool:
    """Whether the clock has gone so far back that new readings would count as too late."""
    behind = closed - step_of(now, config.clock.step)
    return behind >= max(config.clock.late_steps, 2)
