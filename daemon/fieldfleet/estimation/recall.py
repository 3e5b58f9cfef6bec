"""What a model file knows of places, as the start of a belief on any grid."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.patterns import Patterns
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.places import Known

_RIDGE = 1e-4  # of a layer's variance; places may have moved to the centres of other pixels
_SUREST = 1 - 1e-6  # share of a coefficient's variance that may count as learned
_NOT_A_REPLAY = 1000  # steps; a run that starts so long before the record is a simulation


class Recalled(NamedTuple):
    patterns: Patterns
    mean: Floats  # (coefficients,)
    learned: Floats  # (coefficients, r): their covariance is I − learned·learnedᵀ


def share_unseen(known: Known, model: FieldModel, step: int) -> float:
    """The share of the record that a run from this step will not read again."""
    now, (first, last) = model.time_of(step + 0.5), known.times[[0, -1]]
    if now < first - max(last - first, _NOT_A_REPLAY * model.step_seconds):
        return 1.0
    return float(np.mean(known.times < now))


def recall(model: FieldModel, blank: Patterns, step: int) -> Recalled:
    known = model.known
    share = 0.0 if known is None else share_unseen(known, model, step)
    if known is None or share == 0:
        return Recalled(blank, np.zeros(0), np.zeros((0, 0)))
    found = [_locate(known, layer.name, layer.parts, model) for layer in blank.layers]
    offered = []
    for layer, (sites, _) in zip(blank.layers, found, strict=True):
        distinct = np.unique(sites)
        offered.append((distinct, layer.usual_scale(distinct) ** 2))
    patterns = blank.grown(offered)
    stored = np.column_stack([known.mean, known.learned])
    fitted = np.zeros((patterns.size, stored.shape[1]))
    for spans, shapes, (sites, entries) in zip(patterns.spans, patterns.shapes, found, strict=True):
        if shapes.shape[1]:
            design = shapes[sites].astype(float)
            ridge = _RIDGE * (design**2).sum(axis=1).mean() * np.eye(design.shape[1])
            regression = np.linalg.solve(design.T @ design + ridge, design.T)
            for span, rows in zip(spans, entries, strict=True):
                fitted[span] = regression @ stored[rows]
    mean, learned = _tempered(fitted[:, 0], fitted[:, 1:], share)
    age = abs(model.time_of(step) - known.times[-1])
    kept = patterns.by_coefficient(np.exp(-age / patterns.memories))
    return Recalled(patterns, kept * mean, kept[:, None] * learned)


def _locate(known: Known, name: str, parts: int, model: FieldModel) -> tuple[Ints, Ints]:
    """The sites in this area at which a layer is known, and their (parts, sites) entries."""
    for layer in known.layers:
        if (layer.name, layer.parts) == (name, parts):
            sites = model.grid.site_at(*layer.places.T)
            return sites[sites != OUTSIDE], known.entries()[name][:, sites != OUTSIDE]
    return np.zeros(0, np.int64), np.zeros((parts, 0), np.int64)


def _tempered(mean: Floats, learned: Floats, share: float) -> tuple[Floats, Floats]:
    """As if only that share of the record had been read, so that no reading counts twice."""
    explained, directions = np.linalg.eigh(learned @ learned.T)
    explained = np.clip(explained, 0, _SUREST)
    gained = share * explained / (1 - explained)  # precision, over the prior's
    mean = directions @ (share / (1 - explained) / (1 + gained) * (directions.T @ mean))
    useful = gained > 1e-6
    return mean, directions[:, useful] * np.sqrt(gained / (1 + gained))[useful]
