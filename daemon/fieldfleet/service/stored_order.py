"""Which quantity is the first: the one that a bare `value` and the plain topics belong to."""

from collections.abc import Mapping
from contextlib import closing

from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.checkpoint import identity_of, stored_identity
from fieldfleet.service.config import Config
from fieldfleet.service.journal_file import FILE, connect, readable
from fieldfleet.service.journal_quantities import ORIGINAL, stored_numbers


def in_stored_order(config: Config) -> tuple[Config, dict[str, FieldModel]]:
    """And its models. The first stays the first, however the file is rearranged."""
    models, directory = config.build_models(), config.storage.dir
    if UNNAMED in models or not (directory / FILE).is_file():
        return config, models
    with readable(directory), closing(connect(directory, read_only=True)) as database:
        stored = stored_numbers(database)
    first = _heir(config, models, stored)
    if first not in models:
        return config, models
    return config.led_by(first), {first: models[first], **models}


def _heir(
    config: Config, models: Mapping[str, FieldModel], stored: Mapping[str, int]
) -> str | None:
    """Of what a plain [field] stored: the new quantity that has its model, or else the first."""
    for name, number in stored.items():
        if number == ORIGINAL:
            return name
    identity = stored_identity(config.storage.dir)
    new = [name for name in models if name not in stored]
    same = [name for name in new if identity_of(config.of(name), models[name]) == identity]
    return next(iter(same + new), None)
