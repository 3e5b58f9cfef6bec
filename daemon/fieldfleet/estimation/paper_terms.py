"""Candidates for the papers' own objectives, which need the dense belief's inner parts."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.estimation.belief import NOISE_FLOOR, Belief, Observations
from fieldfleet.estimation.candidates import Candidates, from_rows
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import whitener

MAX_SPACE_TIME = 8000  # pixels times snapshots; their covariance is held whole


def _dense(belief: Belief) -> DenseBelief:
    if not isinstance(belief, DenseBelief):
        raise InputError("the objective g, and snapshots, need the dense belief")
    return belief


def describe_g(
    belief: Belief, sites: Ints, importance: Floats, expected: Observations
) -> tuple[Candidates, ...]:
    """g = tr Mv + tr Ms (2018, equation 24), for a belief that has counted `expected`.

    Ms is the error of kriging s as if v were known, so g is not the error of the map.
    """
    dense, everywhere = _dense(belief), np.arange(len(importance))
    with_moving = dense.with_components(sites, everywhere)[0]
    variance = dense.moving_covariance.diagonal()
    moving = from_rows(dense.covariance(sites, sites), with_moving, variance, importance)
    stationary = dense.model.stationary
    if stationary is None:
        return (moving,)
    seen = stationary.block(expected.sites, everywhere)
    noise = np.maximum(expected.variances, NOISE_FLOOR * stationary.diagonal().max())
    learned = whitener(seen[:, expected.sites] + np.diag(noise)) @ seen
    rows = stationary.block(sites, everywhere) - learned[:, sites].T @ learned
    left = stationary.diagonal() - (learned**2).sum(axis=0)
    return moving, from_rows(rows[:, sites], rows, left, importance)


def describe_snapshots(
    belief: Belief, sites: Ints, importance: Floats, snapshots: int
) -> Candidates:
    """`sites` in this step and the next ones, snapshot by snapshot (2016, equations 15 to 23)."""
    dense, size = _dense(belief), len(importance)
    if size * snapshots > MAX_SPACE_TIME:
        raise InputError(
            f"{size:,} pixels over {snapshots} snapshots is more than {MAX_SPACE_TIME:,} in all; "
            "use fewer snapshots"
        )
    everywhere, joint = np.arange(size), np.empty((snapshots, size, snapshots, size))
    carried: list[Floats] = []  # cov(v now, u in each earlier snapshot)
    for now in range(snapshots):
        for earlier, block in enumerate(carried):
            joint[now, :, earlier], joint[earlier, :, now] = block, block.T
        joint[now, :, now] = dense.covariance(everywhere, everywhere)
        carried.append(dense.with_components(everywhere, everywhere)[0].T)
        dense = dense.predict()
        operator = dense.transitions.into(dense.step, None).operator
        carried = [operator.left(block) for block in carried]
    matrix = joint.reshape(snapshots * size, -1)
    chosen = (np.arange(snapshots)[:, None] * size + sites).ravel()
    rows = matrix[chosen]
    return from_rows(rows[:, chosen], rows, matrix.diagonal(), np.tile(importance, snapshots))
