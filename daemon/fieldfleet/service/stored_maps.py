"""The maps that a state directory holds. Nothing is changed, so the daemon may be running."""

import math
from contextlib import closing

from fieldfleet.engine.engine import Engine
from fieldfleet.errors import InputError
from fieldfleet.files.maps import Maps
from fieldfleet.model.quantities import first_of
from fieldfleet.model.readings import opening_of, step_of
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.recovery import Replay, checkpoints_in, rebuild, steps_remembered
from fieldfleet.service.stored_order import in_stored_order


def stored_engine(config: Config, step: int | None) -> Engine:
    """As of the last step closed, or at a given one with the readings that came too late for it."""
    config, models = in_stored_order(config)
    directory, seconds = config.storage.dir, config.clock.step
    projection = models[config.first].grid.projection
    with (
        readable(directory),
        closing(Journal(directory, projection, True, config.quantities)) as journal,
    ):
        first, end = (step_of(journal.mark(name) or 0, seconds) for name in ("origin", "closed"))
        if (pruned := journal.mark("pruned")) is not None:
            first = max(first, step_of(pruned, seconds))
        belated_from = None
        if step is not None and step < end:
            remembered = max(map(steps_remembered, models.values()))
            kept_from = opening_of(first, seconds) if pruned else -math.inf
            earliest = max(kept_from, (step - remembered) * seconds)
            belated_from = journal.first_belated(earliest, opening_of(step + 1, seconds))
        if step is not None and not (step < end and (first <= step or belated_from is not None)):
            raise InputError(f"{directory}: holds steps {first} to {end - 1}, and not step {step}")
        # A checkpoint lacks the belated readings.
        saved = {} if belated_from is not None else checkpoints_in(config, models, journal, False)
        last, replay = end - 1 if step is None else step, Replay(belated_from=belated_from)
        return rebuild(config, models, journal, last, saved, False, replay)


def stored_maps(
    config: Config, step: int | None, ahead: int = 0, quantity: str | None = None
) -> tuple[Maps, int]:
    """And their step. A quantity that is asked for alone is written like a plain [field]."""
    names = {name: name for name in config.quantities}  # by the name to write
    if quantity is not None:
        names = {"": config.name_of(quantity)}
    states = stored_engine(config, step).states()
    estimates = {label: states[name].predict(ahead).published() for label, name in names.items()}
    estimates = {label: each for label, each in estimates.items() if not each.is_blank}
    if not estimates:
        raise InputError(f"{config.storage.dir}: there is no map before the first reading")
    units = {label: config.of(names[label]).map.units for label in estimates}
    first = first_of(estimates)
    return Maps(first.grid, config.clock.step, units, [estimates]), first.step
