"""True fields drawn from a model. Each yields one (sites,) frame a step, for ever."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, repeat

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats
from fieldfleet.estimation.linalg import whole
from fieldfleet.estimation.patterns import Patterns
from fieldfleet.estimation.recall import recall
from fieldfleet.estimation.transition import Transitions
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer
from fieldfleet.model.torus import Torus, longest_reach

Truth = Iterator[Floats]

_PATTERNS = 3000
_RESOLVED = 1e-4  # of the strongest pattern; the torus is no more exact than that


def drawn_from(model: FieldModel, rng: np.random.Generator, first_step: int = 0) -> Truth:
    moving = _main_layer(replace(model, layers=()), rng, first_step)
    if model.knows_main_layer:
        moving = repeat(np.zeros(model.grid.sites))  # it is drawn with the others
    fresh, layers = _independent(model, model.stationary, rng), _layers(model, rng, first_step)
    for step in count(first_step):
        frame: Floats = model.mean_at(step) + next(moving) + next(fresh) + next(layers)
        frame = frame if model.transform is None else model.transform.back(frame)
        yield np.maximum(frame, 0) if model.non_negative else frame


def _main_layer(model: FieldModel, rng: np.random.Generator, first_step: int) -> Truth:
    drift, prior = model.dynamics, model.prior
    if not (model.rests_at_prior and isinstance(drift, Drift)):
        return _by_matrices(model, rng, first_step)
    if model.main_layer.uniform:
        return _fading(model, (math.sqrt(prior.diagonal()[0]) * rng.normal() for _ in count()))
    if isinstance(prior, KernelCovariance) and drift.uniform_on(model.grid):
        return _on_larger_grid(model, drift, prior.kernel, rng, first_step)
    return _by_matrices(model, rng, first_step)


def _fading(model: FieldModel, draws: Iterator[float]) -> Truth:
    kept, level = math.exp(-model.step_seconds / model.memory), next(draws)
    for draw in draws:
        level = kept * level + math.sqrt(1 - kept**2) * draw
        yield np.full(model.grid.sites, level)


def _layers(model: FieldModel, rng: np.random.Generator, first_step: int) -> Truth:
    """The sum of the further layers, true to what the model knows of places."""
    everywhere = np.arange(model.grid.sites)
    still = [model.main_layer] if model.knows_main_layer else []
    still += [each for each in model.layers if not each.moves]
    layers = [*still, *(each for each in model.layers if each.moves)]
    parts = [
        _main_layer(model.of_layer(layer), rng, first_step)
        for layer in layers
        for _ in range(layer.parts)
    ]
    memories = [layer.drift.memory for layer in layers for _ in range(layer.parts)]
    fields = np.reshape([next(part) for part in parts], (len(parts), len(everywhere)))
    correction = _towards_known(model, still, fields, rng, first_step)
    for step in count(first_step):
        time = model.time_of(step)
        factors = [factor for layer in layers for factor in layer.factors(time, everywhere)]
        yield (np.reshape(factors, fields.shape) * (fields + correction)).sum(axis=0)
        fields = np.reshape([next(part) for part in parts], fields.shape)
        correction *= np.exp(-model.step_seconds / np.array(memories))[:, None]


def _towards_known(
    model: FieldModel, still: list[Layer], fields: Floats, rng: np.random.Generator, step: int
) -> Floats:
    """What turns a draw of each part from its prior into one from what is known."""
    correction = np.zeros(fields.shape)
    patterns, mean, learned = recall(model, Patterns.none(still, model.grid.sites, _PATTERNS), step)
    if not patterns.size:
        return correction
    wanted = mean + _root(np.eye(len(mean)) - learned @ learned.T) @ rng.standard_normal(len(mean))
    part = 0
    for anchors, shapes, spans in zip(
        patterns.anchors, patterns.shapes, patterns.spans, strict=True
    ):
        for span in spans:
            drawn = np.linalg.lstsq(shapes[anchors], fields[part, anchors], _RESOLVED)[0]
            correction[part] = shapes @ (wanted[span] - drawn)
            part += 1
    return correction


def _white(torus: Torus, rng: np.random.Generator) -> Floats:
    return np.asarray(fft.rfft2(rng.standard_normal(torus.shape)))


def _on_larger_grid(
    model: FieldModel, drift: Drift, kernel: Kernel, rng: np.random.Generator, first_step: int
) -> Truth:
    """The area is a window on a wider world, so real weather crosses its border."""
    grid = model.grid
    travel = float(np.abs(drift.wind.values).max()) * 4 * min(drift.memory, 1e12)
    torus = Torus.around(grid, min(2 * longest_reach(kernel, 0.01) + travel, 8 * max(grid.extent)))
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
        torus = Torus.around(
            grid, min(2 * longest_reach(covariance.kernel, 0.01), 8 * max(grid.extent))
        )
        amplitude = np.sqrt(torus.spectrum(covariance.kernel))
        while True:
            yield torus.crop(fft.irfft2(amplitude * _white(torus, rng), torus.shape))
    root = np.zeros((grid.sites, 0)) if covariance is None else _root(whole(covariance))
    while True:
        yield root @ rng.standard_normal(root.shape[1])
