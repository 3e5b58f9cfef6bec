"""The journal's instructions, decoded again for a restart."""

import io
import math
from collections.abc import Iterator, Mapping
from functools import cache

from fieldfleet.engine.events import Instruction, ModelChange
from fieldfleet.files.models import read_model
from fieldfleet.model.field import FieldModel
from fieldfleet.model.transfer import Unsuited
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal
from fieldfleet.service.logs import log
from fieldfleet.wire.commands import decode_instruction, topic_of
from fieldfleet.wire.decode import Refused, parse_json

_OF_THE_MAP = ("wind", "model", "ruling/")  # kinds whose every change counts
_OF_THE_FLEET = ("control/", "nogo/")  # kinds of which only the last does


def instructions_since(
    time: float, config: Config, models: Mapping[str, FieldModel], journal: Journal
) -> Iterator[Instruction]:
    """Those in force at that time, and those that came after."""
    grid, seconds = models[config.first].grid, config.clock.step
    ground = cache(lambda name: config.of(name).build_ground(grid))
    learning = {journal.of(name).key("model"): name for name, e in models.items() if e.provisional}
    kinds = journal.kinds()
    since = {kind: time for kind in kinds if kind.startswith(_OF_THE_MAP)}
    since |= {kind: math.inf for kind in kinds if kind.startswith(_OF_THE_FLEET)}
    # A limit that was lowered since must not lift a zone.
    limits = config.limits.model_copy(update={"payload_bytes": math.inf})
    for when, kind, body in journal.events_in_force(since):
        try:
            if not kind.startswith("model"):
                document = parse_json(body, limits) if body else None
                yield decode_instruction(topic_of(kind), document, when, grid)
            elif (name := learning.get(kind)) is not None:
                fitted = config.of(name).adapted(
                    read_model(io.BytesIO(body)), ground(name), seconds
                )
                yield ModelChange(when, fitted, name)
        except Unsuited as error:
            log.warning("a learned model no longer applies", cause=str(error))
        except Refused as refusal:
            log.warning("a stored instruction no longer applies", kind=kind, detail=refusal.detail)
