"""The maps that a state directory holds. Nothing is changed, so the daemon may be running."""

import math
from contextlib import closing
from dataclasses import replace

from fieldfleet.engine.engine import Engine
from fieldfleet.errors import InputError
from fieldfleet.files.maps import Maps
from fieldfleet.model.quantities import UNNAMED, by_quantity, first_of
from fieldfleet.model.readings import opening_of, step_of
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.recovery import Replay, checkpoints_in, rebuild, steps_remembered
from fieldfleet.service.stored_order import in_stored_order


def steps_held(journal: Journal, step_seconds: float) -> range:
    """Those that were closed, and have not been pruned."""
    first, end = (step_of(journal.mark(name) or 0, step_seconds) for name in ("origin", "closed"))
    if (pruned := journal.mark("pruned")) is not None:
        first = max(first, step_of(pruned, step_seconds))
    return range(first, end)


def stored_engine(config: Config, step: int | None) -> Engine:
    """As of the last step closed, or at a given one with the readings that came too late for it."""
    config, models = in_stored_order(config)
    directory, seconds = config.storage.dir, config.clock.step
    projection = models[config.first].grid.projection
    with (
        readable(directory),
        closing(Journal(directory, projection, True, config.quantities)) as journal,
    ):
        held, pruned = steps_held(journal, seconds), journal.mark("pruned")
        first, end = held.start, held.stop
        belated_from = None
        if step is not None and step < end:
            remembered = max(map(steps_remembered, models.values()))
            kept_from = opening_of(first, seconds) if pruned else -math.inf
            earliest = max(kept_from, (step - remembered) * seconds)
            belated_from = journal.first_belated(earliest, opening_of(step + 1, seconds))
        if step is not None and not (step < end and (first <= step or belated_from is not None)):
            raise InputError(
                f"{directory}: holds steps {first} to {end - 1}, and not step {step} "
                "or any backlog near it"
            )
        # A checkpoint lacks the belated readings.
        saved = {} if belated_from is not None else checkpoints_in(config, models, journal, False)
        last, replay = end - 1 if step is None else step, Replay(belated_from=belated_from)
        return rebuild(config, models, journal, last, saved, False, replay)


def stored_maps(config: Config, step: int | None, ahead: int = 0) -> tuple[Maps, int]:
    """Of each quantity that has a map, and their step."""
    states = stored_engine(config, step).states()
    estimates = {name: state.predict(ahead).published() for name, state in states.items()}
    estimates = {name: each for name, each in estimates.items() if not each.is_blank}
    if not estimates:
        raise InputError(f"{config.storage.dir}: there is no map before the first reading")
    units, first = {name: config.of(name).map.units for name in estimates}, first_of(estimates)
    return Maps(first.grid, config.clock.step, units, [estimates]), first.step


def only(maps: Maps, config: Config, quantity: str | None) -> Maps:
    """A quantity that is asked for alone is written like a plain [field]."""
    if quantity is None:
        return maps
    name, units = config.name_of(quantity), by_quantity(maps.units)
    if name not in units:
        raise InputError(f"{config.storage.dir}: has no readings of {name}")
    estimates = (by_quantity(each)[name] for each in maps.estimates)
    readings = maps.readings and {UNNAMED: maps.readings[name]}
    return replace(maps, units=units[name], estimates=estimates, readings=readings)
