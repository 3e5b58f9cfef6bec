"""From a state directory to an engine that is where an unbroken run would be."""

import io
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from fieldfleet.engine.engine import Engine
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Instruction, ModelChange
from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged
from fieldfleet.files.models import read_model
from fieldfleet.files.text import naming
from fieldfleet.learning.remembering import remembering
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, opening_of, step_of
from fieldfleet.model.transfer import Unsuited
from fieldfleet.service.checkpoint import Checkpoint, read_checkpoint, set_aside
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.ledger import inside
from fieldfleet.service.logs import log
from fieldfleet.service.pilot import KIND as ROUTES
from fieldfleet.service.place_record import KIND as PLACES
from fieldfleet.service.place_record import read_record
from fieldfleet.wire.commands import decode_instruction, topic_of
from fieldfleet.wire.decode import Refused, parse_json

# With no checkpoint, readings this many memories old are passed over: e⁻³⁰ of them is left.
_MEMORIES = 30
_FEWEST_STEPS = 2000
_STEPS_WITH_LAYERS = 10_000  # which may never forget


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
    config: Config, model: FieldModel, journal: Journal, now: float | None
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
    origin = journal.mark("origin")
    with journal.transaction():
        journal.set_mark("closed", opening_of(closed + 1, seconds))
        journal.set_mark(
            "origin", min(math.inf if origin is None else origin, opening_of(closed + 1, seconds))
        )
    try:
        engine = rebuild(config, model, journal, closed, checkpoint)
    except Damaged as error:
        set_aside(directory, error)
        engine, checkpoint = rebuild(config, model, journal, closed, None), None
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
) -> Engine:
    """The engine as of a step. With `ahead`, it also holds the readings stored for later steps."""
    seconds = config.clock.step
    first = min(step_of(journal.mark("origin") or 0, seconds), closed + 1)
    if checkpoint is not None and checkpoint.step > closed:
        checkpoint = None
    events = list(_instructions(config, model, journal))
    if checkpoint is None and model.initial is None:
        first, events = _without_the_distant_past(config, model, journal, first, closed, events)
    engine = config.build_engine(model, first)
    try:
        engine.resume(events, checkpoint)
    except KeyError as error:
        raise Damaged(f"it lacks {error}") from None
    statuses = journal.statuses()
    engine.roster.hear(statuses, Readings.of([]))
    engine.dispatcher.helm.post(statuses, Readings.of([]))
    start = min(
        opening_of(engine.tracker.settled.step, seconds),
        opening_of(closed, seconds) - engine.coverage.window,
    )
    for readings in journal.history(start, math.inf if ahead else opening_of(closed + 2, seconds)):
        if len(readings.time):
            step = min(step_of(float(readings.time[-1]), seconds) - 1, closed)
            engine.catch_up(step, inside(readings, model.grid))
    engine.catch_up(closed, Readings.of([]))
    return engine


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
    remembered = max(math.ceil(min(_MEMORIES * model.memory / seconds, 2.0**62)), _FEWEST_STEPS)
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
    return first, [ModelChange(start, recalled), *(each for each in events if each not in past)]


def stored_estimator(config: Config, step: int | None) -> Estimator:
    """At a step, or at the last one closed. It changes nothing, so the daemon may be running."""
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
        if step is not None and not first <= step < end:
            raise InputError(f"{directory}: holds steps {first} to {end - 1}, and not step {step}")
        checkpoint = read_checkpoint(directory, identity_of(config, model), tidy=False)
        return rebuild(
            config, model, journal, end - 1 if step is None else step, checkpoint, False
        ).tracker.current


def set_back(config: Config, closed: int, now: float) -> bool:
    """Whether the clock has gone so far back that new readings would count as too late."""
    behind = closed - step_of(now, config.clock.step)
    return behind >= max(config.clock.late_steps, 2)


def _instructions(config: Config, model: FieldModel, journal: Journal) -> Iterator[Instruction]:
    ground = cache(partial(config.build_ground, model.grid))
    for time, kind, body in journal.events():
        if kind in (PLACES, ROUTES):
            continue
        if kind == "model":
            if model.provisional:
                try:
                    fitted = config.adapted(
                        read_model(io.BytesIO(body)), ground(), model.step_seconds
                    )
                    yield ModelChange(time, fitted)
                except Unsuited as error:
                    log.warning("a learned model no longer applies", cause=str(error))
            continue
        try:
            document = parse_json(body, config.limits) if body else None
            yield decode_instruction(topic_of(kind), document, time, model.grid)
        except Refused as refusal:
            log.warning("a stored instruction no longer applies", kind=kind, detail=refusal.detail)
