"""Candidates for the papers' own objectives, which need the dense belief's inner parts."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.estimation.belief import NOISE_FLOOR, Belief, Observations
from fieldfleet.estimation.candidates import Candidates, describe, from_rows
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.linalg import whitener

MAX_SPACE_TIME = 8000  # pixels times snapshots; their covariance is held whole


def _dense(belief: Belief) -> DenseBelief:
    if not isinstance(belief, DenseBelief):
        raise InputError(
            "the objective g, and snapshots, need the dense belief, and g with a stationary part "
            "needs a model with no still layers"
        )
    return belief


def describe_g(
    belief: Belief, sites: Ints, importance: Floats, expected: Observations
) -> tuple[Candidates, ...]:
    """g = tr Mv + tr Ms (2018, equation 24), for a belief that has counted `expected`.

    Ms is the error of kriging s as if v were known, so g is not the error of the map.
    """
    if belief.model.layers and belief.model.stationary is None:
        return (describe(belief, sites, importance),)  # with no s, g is the error itself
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
    size = len(importance)
    if size * snapshots > MAX_SPACE_TIME:
        raise InputError(
            f"{size:,} pixels over {snapshots} snapshots is more than {MAX_SPACE_TIME:,} in all; "
            "use fewer snapshots"
        )
    joint = np.empty((snapshots, size, snapshots, size))
    now = belief if isinstance(belief, LayeredBelief) else _dense(belief)
    for first in range(snapshots):
        joint[first, :, first] = now.covariance(np.arange(size), np.arange(size))
        for later in range(first + 1, snapshots):
            block = now.across_steps(later - first)
            joint[first, :, later], joint[later, :, first] = block, block.T
        now = now.predict()
    matrix = joint.reshape(snapshots * size, -1)
    chosen = (np.arange(snapshots)[:, None] * size + sites).ravel()
    rows = matrix[chosen]
    return from_rows(rows[:, chosen], rows, matrix.diagonal(), np.tile(importance, snapshots))
