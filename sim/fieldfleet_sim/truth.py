"""True fields drawn from a model. Each yields one (sites,) frame a step, for ever."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats
from fieldfleet.estimation.linalg import whole
from fieldfleet.estimation.transition import Transitions
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.torus import Torus

Truth = Iterator[Floats]


def drawn_from(model: FieldModel, rng: np.random.Generator, first_step: int = 0) -> Truth:
    drift, prior = model.dynamics, model.prior
    plain = model.rests_at_prior and isinstance(drift, Drift) and drift.uniform
    if plain and isinstance(drift, Drift) and isinstance(prior, KernelCovariance):
        moving = _on_larger_grid(model, drift, prior.kernel, rng, first_step)
    else:
        moving = _by_matrices(model, rng, first_step)
    fresh = _independent(model, model.stationary, rng)
    for step in count(first_step):
        frame: Floats = model.mean_at(step) + next(moving) + next(fresh)
        frame = frame if model.transform is None else model.transform.back(frame)
        yield np.maximum(frame, 0) if model.non_negative else frame


def _white(torus: Torus, rng: np.random.Generator) -> Floats:
    return np.asarray(fft.rfft2(rng.standard_normal(torus.shape)))


def _on_larger_grid(
    model: FieldModel, drift: Drift, kernel: Kernel, rng: np.random.Generator, first_step: int
) -> Truth:
    """The area is a window on a wider world, so real weather crosses its border."""
    grid = model.grid
    travel = float(np.abs(drift.wind.values).max()) * 4 * min(drift.memory, 1e12)
    torus = Torus.around(grid, min(2 * kernel.reach(0.01) + travel, 8 * max(grid.extent)))
    power = torus.spectrum(kernel)
    state = np.sqrt(power) * _white(torus, rng)
    for step in count(first_step):
        transfer = torus.transfer(drift, model.step_seconds, step)
        renewed = np.sqrt(power * np.maximum(1 - np.abs(transfer) ** 2, 0))
        state = transfer * state + renewed * _white(torus, rng)
        yield torus.crop(fft.irfft2(state, torus.shape))


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _by_matrices(model: FieldModel, rng: np.random.Generator, first_step: int) -> Truth:
    transitions, sites = Transitions(model), model.grid.sites
    state = _root(transitions.prior) @ rng.standard_normal(sites)
    state += 0 if model.initial is None else model.initial
    noise = root = None
    for step in count(first_step):
        transition = transitions.into(step, None)
        if root is None or transition.noise is not noise:
            noise, root = transition.noise, _root(transition.noise)
        state = transition.move(state) + root @ rng.standard_normal(sites)
        yield state


def _independent(
    model: FieldModel, covariance: Covariance | None, rng: np.random.Generator
) -> Truth:
    grid = model.grid
    if isinstance(covariance, KernelCovariance):
        torus = Torus.around(grid, min(2 * covariance.kernel.reach(0.01), 8 * max(grid.extent)))
        amplitude = np.sqrt(torus.spectrum(covariance.kernel))
        while True:
            yield torus.crop(fft.irfft2(amplitude * _white(torus, rng), torus.shape))
    root = np.zeros((grid.sites, 0)) if covariance is None else _root(whole(covariance))
    while True:
        yield root @ rng.standard_normal(root.shape[1])
