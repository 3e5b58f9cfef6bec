"""Which quantity is the first: the one that a bare `value` and the plain topics belong to."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.checkpoint import identity_of, stored_identity
from fieldfleet.service.config import Config
from fieldfleet.service.journal_file import (
    FILE,
    FIRST_WITH_QUANTITIES,
    connect,
    format_of,
    readable,
)
from fieldfleet.service.journal_quantities import ORIGINAL, numbered, stored_numbers
from fieldfleet.service.logs import log

_LATEST = 1000  # readings, whose median shows what they are of
_PLAUSIBLE = 4.0  # standard deviations


def in_stored_order(config: Config) -> tuple[Config, dict[str, FieldModel]]:
    """And its models. The first stays the first, however the file is rearranged."""
    models, directory = config.build_models(), config.storage.dir
    if not config.quantity or not (directory / FILE).is_file():
        return config, models
    with readable(directory), closing(connect(directory, read_only=True)) as database:
        stored = stored_numbers(database)
        if UNNAMED in models:
            numbered(config.quantities, stored)  # which refuses two claims to the same readings
            return config, models
        first = next((name for name, number in stored.items() if number == ORIGINAL), None)
        if first is None:
            new = {name: model for name, model in models.items() if name not in stored}
            first = _heir(config, new, _usual_value(database))
    if first not in models:
        log.warning("the first quantity is not in the config, so a bare value is refused")
        return config.without_its_original(), models
    return config.led_by(first), {first: models[first], **models}


def _usual_value(database: sqlite3.Connection) -> float | None:
    """Of what a plain [field] stored."""
    own = f"quantity = {ORIGINAL}" if format_of(database) >= FIRST_WITH_QUANTITIES else "1"
    query = f"SELECT value FROM readings WHERE {own} ORDER BY seq DESC LIMIT {_LATEST}"
    values = database.execute(query).fetchall()
    return float(np.median(values)) if values else None


def _heir(config: Config, new: Mapping[str, FieldModel], usual: float | None) -> str | None:
    """Of what a plain [field] stored: the one with its model, or the first that it could be of."""
    if usual is None or not new:
        return next(iter(new), None)
    identity = stored_identity(config.storage.dir)
    same = [name for name in new if identity_of(config.of(name), new[name]) == identity]
    plausible = [name for name in new if len(new) == 1 or _could_read(new[name], usual)]
    if not (same or plausible):
        raise InputError(
            f"{config.path}: the stored readings, of about {usual:.3g}, suit none of the new "
            "quantities; run once with only the one that they are of, and then add the others"
        )
    heir = (same + plausible)[0]
    log.info("the readings that are stored are taken to be of one quantity", quantity=heir)
    return heir


def _could_read(model: FieldModel, value: float) -> bool:
    off = np.abs(model.latent(np.array([value])) - model.mean)
    return model.provisional or bool((off <= _PLAUSIBLE * np.sqrt(model.prior_variance())).any())
