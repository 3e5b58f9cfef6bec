"""What doubt calls for: a robot sent to look, or a new fit."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.bounds import below_zero
from fieldfleet.engine.comparison import WILD
from fieldfleet.engine.doubt import unconfirmed
from fieldfleet.engine.estimator import Estimator

_MOST_CHECKS = 20
_VISITS, _VISITED_WITHIN = 4, 40  # so many in so many steps have settled nothing, so stop
_FAR_OFF = 2.0  # times the claimed size of the innovations
_LATEST_STEPS = 3
_TOO_MANY_WILD = 0.2  # of their readings


def places_to_check(state: Estimator) -> Floats:
    """(places, 2) the fractional rows and columns of held readings, the most surprising first."""
    recent, held = state.recent, unconfirmed(state.recent, state.step, state.model)
    order = np.argsort(-np.abs(held.surprise) * held.news(state.step, state.model), kind="stable")
    lately, rows = recent.step > state.step - _VISITED_WITHIN, list[int]()
    for row in order[:_MOST_CHECKS]:
        site = held.site[row]
        visits = lately & (recent.site == site) & (recent.node != held.node[row])
        if visits.sum() < _VISITS and site not in held.site[rows]:
            rows.append(int(row))
    return np.column_stack(state.model.grid.row_col(held.x[rows], held.y[rows]))


def unfit_to_check(state: Estimator) -> set[str]:
    faulty = {node for node, (fault, _) in state.concerns().items() if fault}
    return faulty | set(state.health.suspects())


def contradicts_its_model(state: Estimator) -> bool:
    """Going by believed readings alone, so that a broken sensor asks for no fit."""
    model, recent = state.model, state.recent
    if model.provisional:
        return bool(len(np.unique(recent.value[~recent.held])) > 1)
    latest = recent.where(~recent.held & (recent.step > state.step - _LATEST_STEPS))
    wild = (latest.unusual != 0) | (np.abs(latest.surprise) > WILD)
    return bool(
        state.consistency > _FAR_OFF
        or wild.sum() > _TOO_MANY_WILD * len(wild)
        or below_zero(recent, state.step, model)
    )
