"""Which sensors to believe. docs/sensors.md has the table of states and rules.

A node is sound until its readings are wild. Then it is a witness if others see the like, and
suspect if none can say. It is faulty only on evidence that no field can explain.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats, Records
from fieldfleet.engine import offsets, repeats

_FORGOTTEN_AFTER = 2000  # steps
_DENIALS_IF_PARKED, _DENIALS_IF_MOVING = 1.0, 2.0
_INSISTS_AFTER = 2  # wild readings in a row
_ACQUITTED_AFTER = 5  # ordinary steps in a row
_BY_A_FACTOR = 4.0


class State(IntEnum):
    SOUND = 0
    WITNESS = 1
    SUSPECT = 2
    FAULTY = 3


class Fault(IntEnum):
    NONE = 0
    STUCK = 1
    DRIFTING = 2
    SCALE = 3

    @property
    def label(self) -> str:
        return "" if self is Fault.NONE else self.name.lower()


_WHOLE = (
    "step",  # in which it was last heard
    "site",
    "parked",  # it was at that site in the step before, too
    "state",
    "fault",
    "run",  # wild readings since its last ordinary step
    "unusual",  # the way in which it was part of an event, or zero
    "calm",  # ordinary steps in a row
)
_REAL = (
    "denials",  # during this run; one that came later than the reading counts half
    "trend",  # of its surprises
    "usual",  # its place's own residual, or NaN
    *repeats.FIELDS,
    *offsets.FIELDS,
)
RECORD = np.dtype([(name, "<i8") for name in _WHOLE] + [(name, "<f8") for name in _REAL])


class Findings(NamedTuple):
    """For each node that was heard in a step."""

    held: Bools  # some of its readings
    believed: Bools  # whatever it reads
    confirmed: Bools  # some were wild, and others bore them out
    vouched: Bools  # on the spot
    stuck: Bools
    drifted: Bools
    ratio: Floats  # of its wildest reading to what was foretold


def judge(record: Records, found: Findings, may_convict: Bools) -> None:
    """Moves each node to its next state. The first rule that applies wins."""
    was = record["fault"].copy()
    enough = np.where(record["parked"], _DENIALS_IF_PARKED, _DENIALS_IF_MOVING)
    contradicted = found.held & (record["run"] >= _INSISTS_AFTER) & (record["denials"] >= enough)
    acquitted = found.vouched | (record["calm"] >= _ACQUITTED_AFTER)
    still_wrong = np.isin(was, (Fault.DRIFTING, Fault.SCALE)) & ~acquitted
    by_factor = (found.ratio > _BY_A_FACTOR) | (found.ratio < 1 / _BY_A_FACTOR)
    fault = np.select(
        [
            found.stuck,
            (contradicted | found.drifted | still_wrong) & found.held & by_factor,
            still_wrong,
            contradicted | found.drifted,
        ],
        [Fault.STUCK, Fault.SCALE, was, Fault.DRIFTING],
        Fault.NONE,
    )
    record["fault"] = np.where(may_convict, fault, Fault.NONE)
    record["state"] = np.select(
        [record["fault"] != Fault.NONE, found.held & ~found.believed, found.confirmed],
        [State.FAULTY, State.SUSPECT, State.WITNESS],
        State.SOUND,
    )


def _strangers(count: int) -> Records:
    records = np.zeros(count, RECORD)
    records["usual"] = np.nan
    return records


@dataclass(frozen=True, eq=False)
class Health:
    nodes: NDArray[np.str_]  # sorted
    records: Records

    @classmethod
    def blank(cls) -> "Health":
        return cls(np.zeros(0, str), _strangers(0))

    @classmethod
    def restored(cls, nodes: NDArray[np.str_], saved: Records) -> "Health":
        """A checkpoint of format 1 has some of the fields, and no states."""
        records = _strangers(len(nodes))
        for name in set(saved.dtype.names or ()) & {*_WHOLE, *_REAL}:
            records[name] = saved[name]
        records["state"][records["fault"] != Fault.NONE] = State.FAULTY
        if "lowest" not in (saved.dtype.names or ()):
            records["lowest"] = records["highest"] = records["value"]
            records["others_low"] = records["others_high"] = np.nan
        return cls(nodes, records)

    def of(self, nodes: NDArray[np.str_]) -> Records:
        """A copy of each node's record."""
        index = np.searchsorted(self.nodes, nodes)
        known = index < len(self.nodes)
        known[known] = self.nodes[index[known]] == nodes[known]
        return self._and_a_stranger.take(np.where(known, index, -1))

    @cached_property
    def _and_a_stranger(self) -> Records:
        return np.concatenate([self.records, _strangers(1)])

    def with_records(self, nodes: NDArray[np.str_], records: Records, step: int) -> "Health":
        others = ~np.isin(self.nodes, nodes) & (self.records["step"] > step - _FORGOTTEN_AFTER)
        names = np.r_[self.nodes[others], nodes]
        order = np.argsort(names, kind="stable")
        return Health(names[order], np.concatenate([self.records[others], records])[order])

    def without(self, node: str) -> "Health":
        return Health(self.nodes[self.nodes != node], self.records[self.nodes != node])

    def faults_of(self, nodes: NDArray[np.str_]) -> list[str]:
        return [Fault(fault).label for fault in self.of(nodes)["fault"].tolist()]

    def on_another_scale(self) -> "Health":
        records = self.records.copy()
        records["usual"] = np.nan
        for name in offsets.FIELDS:
            records[name] = 0
        return Health(self.nodes, records)

    def concerns(self) -> dict[str, tuple[str, float]]:
        """The fault and the offset, of the nodes that have either."""
        noted = (self.records["fault"] != Fault.NONE) | (self.records["offset"] != 0)
        rows = zip(
            self.nodes[noted].tolist(),
            self.records[["fault", "offset"]][noted].tolist(),
            strict=True,
        )
        return {node: (Fault(fault).label, offset) for node, (fault, offset) in rows}

    def faulty(self) -> set[str]:
        return set(self.nodes[self.records["state"] == State.FAULTY].tolist())

    def suspects(self) -> list[str]:
        return list(self.nodes[self.records["state"] == State.SUSPECT].tolist())
