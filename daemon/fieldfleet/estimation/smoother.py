"""The field at each step given later readings too, and the error of its sum over the steps.

This is the Bryson–Frazier form of the Rauch–Tung–Striebel smoother. Going back, it carries what
later readings say of the state as a vector λ and columns Z, so that

    mean = filtered + cov(u, x)·λ          variance = filtered − Σ (cov(u, x)·Z)²

With the step's readings at Hx, their innovations' covariance LLᵀ, e = L⁻¹·innovations, and
G = L⁻¹HP:

    λ ← Fᵀ(λ + HᵀL⁻ᵀ(e − Gλ))          Z ← Fᵀ[HᵀL⁻ᵀ, Z − HᵀL⁻ᵀGZ]

Layers that are still have an anchor at every site that is ever read, so the state is small on any
grid and the result exact. Only a few of the filter's states are kept; the rest are made again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.joint import Joint
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.making import DOUBLE_SITES
from fieldfleet.estimation.prediction import Layering
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel

_KEPT_BYTES = 800_000_000  # of the filter's states, at each level of making them again
_FEWEST_KEPT, _MOST_KEPT = 4, 64
_MATRICES_AT_ONCE = 24  # of the moving layers' size: those states, and the work beside them
_PATTERN_VALUES, _FEWEST_PATTERNS, _MOST_PATTERNS = 400_000_000, 256, 3000
# A direction of Z that explains less of the state's variance than this is dropped. No variance
# then grows by a larger share of itself.
_NEGLIGIBLE: dict[type, float] = {np.float64: 1e-12, np.float32: 1e-4}
_COLUMNS_BETWEEN_CUTS = 200
_EXACT_WITHIN = 1e-3  # of a layer's variance, that its patterns may leave at a site that was read


class Turn(NamedTuple):
    step: int
    seen: Observations
    wind: Wind | None = None  # in the move to this step, in place of the model's


@dataclass(frozen=True, eq=False)
class Smoothed:
    model: FieldModel
    step: int
    centre: Floats
    spread: Floats  # a variance

    def mean(self) -> Floats:
        return self.centre

    def variance(self) -> Floats:
        return self.spread


def _at_rest(model: FieldModel, windy: bool) -> bool:
    moves = any(layer.moves for layer in (model.main_layer, *model.layers))
    return model.tied_to_stations or (model.rests_at_prior and not (moves or windy))


def working_bytes(model: FieldModel, windy: bool) -> int:
    """For the layers that move, which are held at full size."""
    layers = 0 if _at_rest(model, windy) else 1 + sum(layer.moves for layer in model.layers)
    return _MATRICES_AT_ONCE * 8 * (layers * model.grid.sites) ** 2


class Smoother:
    def __init__(
        self, model: FieldModel, turns: Sequence[Turn], patterns: int | None = None
    ) -> None:
        """The turns are in the order of their steps. The work grows as the square of `patterns`."""
        self._model, self._turns, sites = model, turns, model.grid.sites
        budget = patterns or int(
            np.clip(_PATTERN_VALUES // sites, _FEWEST_PATTERNS, _MOST_PATTERNS)
        )
        at_rest = _at_rest(model, any(turn.wind is not None for turn in turns))
        dtype = np.float32 if sites > DOUBLE_SITES else np.float64
        start = Layering(model, DenseBelief.prior, budget, dtype, True, at_rest).start(
            turns[0].step - 1
        )
        self._read: Ints = np.unique(np.concatenate([turn.seen.sites for turn in turns]))
        self._start = LayeredBelief(start.anchored_at(self._read), Observations.none())
        self._size = Joint(self._start.before).size

    @property
    def is_exact(self) -> bool:
        """False if so many places were read that some had to share their patterns."""
        patterns = self._start.before.patterns
        return all(
            (left[self._read] <= _EXACT_WITHIN * layer.covariance.diagonal()[self._read]).all()
            for layer, left in zip(patterns.layers, patterns.unexplained(), strict=True)
            if layer.covariate is None
        )

    def _after(self, belief: LayeredBelief, index: int) -> LayeredBelief:
        step, seen, wind = self._turns[index]
        return belief.predict(step - belief.step, wind).update(seen)

    def _in_reverse(
        self, before: LayeredBelief, indices: range
    ) -> Iterator[tuple[int, LayeredBelief]]:
        """The filter at each of those turns, from the last to the first."""
        kept = np.clip(_KEPT_BYTES // (8 * self._size**2 + 1), _FEWEST_KEPT, _MOST_KEPT)
        stride = math.ceil(len(indices) / kept)
        parts = [indices[start : start + stride] for start in range(0, len(indices), stride)]
        starts = [before]
        for part in parts if stride == 1 else parts[:-1]:
            belief = starts[-1]
            for index in part:
                belief = self._after(belief, index)
            starts.append(belief)
        for part in reversed(parts):
            if stride == 1:
                yield part[0], starts.pop()
            else:
                yield from self._in_reverse(starts.pop(), part)

    def backwards(self, wanted: Callable[[int], bool]) -> Iterator[Smoothed]:
        """For each step that is wanted, the last first."""
        later: Floats = np.zeros((self._size, 1))  # λ, and then Z
        uncut, negligible = 0, _NEGLIGIBLE[self._start.before.layering.dtype]
        for index, belief in self._in_reverse(self._start, range(len(self._turns))):
            joint = Joint(belief.before)
            if index + 1 < len(self._turns):
                step, _, wind = self._turns[index + 1]
                later = joint.carried(later, step - belief.step, wind, back=True)
            is_read = len(belief.seen.sites) > 0
            whitened = _whitened_design(belief, joint) if is_read else np.zeros((self._size, 0))
            foretold = joint.times(whitened).T @ later  # Gλ and GZ
            if wanted(belief.step):
                yield _smoothed(belief, joint, later, foretold)
            if is_read:
                foretold[:, 0] -= belief.innovations.surprise
                later = np.hstack([later - whitened @ foretold, whitened])
                uncut += whitened.shape[1]
            if uncut > max(_COLUMNS_BETWEEN_CUTS, later.shape[1] // 3):
                later, uncut = _cut(later, joint, negligible), 0

    def variance_of_sum(self, weights: Callable[[int], Floats | None]) -> Floats:
        """(sites,) of Σ weights(step)·u, given every reading. A step may have no weights."""
        belief, sites = self._start, self._model.grid.sites
        joint, patterns = Joint(belief.before), belief.before.patterns
        with_sum: Floats = np.zeros((self._size, sites), joint.dtype)  # cov(x, the sum so far)
        variance, unexplained = np.zeros(sites), patterns.unexplained()
        # What the patterns leave of each part is unrelated to any reading, and yet it lasts.
        left = np.repeat(np.reshape(unexplained, (-1, sites)), patterns.parts_by_layer, axis=0)
        lingering = np.zeros_like(left)
        for index, (step, _, wind) in enumerate(self._turns):
            with_sum = joint.carried(with_sum, step - belief.step, wind)
            lingering *= belief.before.kept_after(step - belief.step)[:, None]
            belief = self._after(belief, index)
            joint, before, weight = Joint(belief.before), belief.before, weights(step)
            told: Floats = np.zeros((0, sites), joint.dtype)  # cov(e, the sum)
            if is_read := len(belief.seen.sites) > 0:
                whitened = _whitened_design(belief, joint)
                told = whitened.T.astype(joint.dtype) @ with_sum
            if weight is not None:
                earlier = joint.own_sites(with_sum) + (before.factors * lingering).sum(axis=0)
                variance += weight * (weight * before.variance + 2 * earlier)
                lingering += weight * before.factors * left
                with_sum += joint.with_field() * weight.astype(joint.dtype)
                if is_read:
                    told = told + weight * belief.innovations.gain
            if is_read:
                variance -= np.einsum("ij,ij->j", told, told)
                with_sum -= joint.times(whitened) @ told.astype(joint.dtype)
        return np.maximum(variance, 0)


def _whitened_design(belief: LayeredBelief, joint: Joint) -> Floats:
    """HᵀL⁻ᵀ"""
    return np.asarray(joint.design(belief.seen.sites) @ belief.innovations.whiten.T)


def _smoothed(belief: LayeredBelief, joint: Joint, later: Floats, foretold: Floats) -> Smoothed:
    effect = joint.field(joint.times(later))
    if len(foretold):
        effect = effect - belief.innovations.gain.T.astype(joint.dtype) @ foretold.astype(
            joint.dtype
        )
    explained = np.einsum("ij,ij->i", effect[:, 1:], effect[:, 1:])
    variance = np.maximum(belief.variance() - explained, belief.before.layering.noise_floor / 10)
    return Smoothed(belief.model, belief.step, belief.mean() + effect[:, 0], variance)


def _cut(later: Floats, joint: Joint, negligible: float) -> Floats:
    columns: Floats = later[:, 1:].astype(joint.dtype)
    shares, directions = eigh(columns.T @ joint.times(columns), driver="evd", check_finite=False)
    return np.hstack([later[:, :1], columns @ directions[:, shares > negligible]])
