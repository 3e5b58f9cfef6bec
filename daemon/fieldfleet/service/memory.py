"""How much memory this process may use."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from fieldfleet.errors import InputError
from fieldfleet.estimation.sizing import BeliefSettings, Sizing, spell_bytes
from fieldfleet.model.field import FieldModel

_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The machine's memory, or less under a container's or a systemd unit's limit."""
    limits = [int(psutil.virtual_memory().total)]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip().lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((_CGROUPS / group / "memory.max").read_text()))
    return min(limits)


def require_memory(model: FieldModel, settings: BeliefSettings) -> Sizing:
    sizing = Sizing.of(model, settings)
    sizing.require(model, memory_limit())
    return sizing


def require_memory_for_all(models: Sequence[FieldModel], settings: BeliefSettings) -> None:
    needed = sum(require_memory(each, settings).working_bytes for each in models)
    if needed > memory_limit():
        raise InputError(
            f"the {len(models)} quantities need {spell_bytes(needed)} together, and there is "
            f"{spell_bytes(memory_limit())}; enlarge area.pixel, or lower belief.rank"
        )
