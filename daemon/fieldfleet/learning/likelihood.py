"""The numbers of each layer, by composite likelihood.

The likelihood is that of many blocks of samples, each taken as independent of the rest. It is
maximised by Newton steps with the average information matrix, which needs about ten of them.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from fieldfleet.arrays import Bools, Floats
from fieldfleet.learning.blocks import choose_blocks
from fieldfleet.learning.samples import FLAT_DIMS, Samples
from fieldfleet.learning.terms import Pairs, Term

_NUDGE = 0.01  # single precision allows no smaller
_JITTERS = np.geomspace(2e-5, 2, 11)  # of the variance; the table is not quite positive definite
_CONVERGED = 0.5  # nats
_PATIENCE, _HOPE = 2, 3  # steps, and then times the gain that the next one promises
_LONGEST_STRIDE = 1.5
_AT_ONCE = 2  # blocks, so that their pairs stay in the cache


@dataclass(frozen=True)
class Parameters:
    terms: tuple[Term, ...]
    nugget: float  # variance of a sample about the field, beyond the scatter of its readings

    def term(self, name: str) -> Term:
        return next(each for each in self.terms if each.name == name)

    def with_term(self, term: Term) -> "Parameters":
        return replace(self, terms=tuple(term if t.name == term.name else t for t in self.terms))

    def without(self, name: str) -> "Parameters":
        return replace(self, terms=tuple(each for each in self.terms if each.name != name))


class Knob(NamedTuple):
    """One number that the fit may turn, with a Gaussian prior on its setting."""

    term: str | None  # None is the nugget
    name: str
    low: float
    high: float
    usual: float
    doubt: float  # standard deviation of the setting
    unit: float | None = None  # the setting is the number over this, or else its logarithm

    def setting(self, number: float) -> float:
        return math.log(max(number, 1e-300)) if self.unit is None else number / self.unit

    def read(self, given: Parameters) -> float:
        return self.setting(
            getattr(given if self.term is None else given.term(self.term), self.name)
        )

    def turned(self, given: Parameters, setting: float) -> Parameters:
        number = math.exp(setting) if self.unit is None else float(setting) * self.unit
        if self.term is None:
            return replace(given, nugget=number)
        change: dict[str, Any] = {self.name: number}
        return given.with_term(replace(given.term(self.term), **change))


class Peak(NamedTuple):
    parameters: Parameters
    loss: float  # minus the log-likelihood, in nats, with the knobs' priors
    nugget_doubt: float  # its standard error


class Likelihood:
    def __init__(self, samples: Samples, blocks: int) -> None:
        """The samples' values are anomalies, of about unit variance."""
        self.samples = samples
        self._chosen = chosen = choose_blocks(samples.step, samples.site, samples.metres, blocks)
        self._pairs: dict[int, dict[int, Pairs]] = {}  # by thread, as they keep their workings
        # A sample that is in several blocks must not count as several.
        self._weight = len(np.unique(chosen)) / chosen.size
        self._reach = 2 * float(
            np.linalg.norm(np.ptp(samples.ground.metres[:, :FLAT_DIMS], axis=0))
        ) + min(samples.grid.spacing)

    def _groups(self) -> Iterator[tuple[Pairs, Floats, Floats]]:
        """Some blocks' pairs, values, and the noise that is known."""
        samples, own = self.samples, self._pairs.setdefault(threading.get_ident(), {})
        for start in range(0, len(self._chosen), _AT_ONCE):
            chosen = self._chosen[start : start + _AT_ONCE]
            if start not in own:
                own[start] = samples.pairs(chosen, chosen, self._reach)
            yield own[start], samples.value[chosen], (samples.scatter or 0) / samples.count[chosen]
            own[start].forget()

    def _solve(
        self, pairs: Pairs, given: Parameters, values: Floats, noise: Floats, invert: bool
    ) -> tuple[float, Floats]:
        """The blocks' loss, and their precisions if asked for."""
        matrices = np.zeros((*values.shape, values.shape[1]))
        for term in given.terms:
            matrices += np.float32(term.variance) * pairs.correlation(term)
        loss, rough = 0.0, sum(each.variance for each in given.terms if not each.uniform)
        for matrix, value, known in zip(matrices, values, noise, strict=True):
            diagonal = matrix.diagonal() + given.nugget + known
            for jitter in _JITTERS:
                np.fill_diagonal(matrix, diagonal + jitter * (rough + 0.1))
                factor, failed = lapack.dpotrf(matrix.T, lower=1)
                if not failed:
                    break
            whitened = lapack.dtrtrs(factor, value, lower=1)[0]
            loss += float(np.log(factor.diagonal()).sum() + whitened @ whitened / 2)
            if invert:
                inverse = lapack.dtrtri(factor, lower=1)[0]
                matrix[...] = inverse.T @ inverse
        return loss, matrices

    def losses(self, trials: Sequence[Parameters]) -> Floats:
        totals = np.zeros(len(trials))
        for pairs, values, noise in self._groups():
            totals += [self._solve(pairs, each, values, noise, False)[0] for each in trials]
        return totals * self._weight

    def _slopes(self, given: Parameters, knobs: Sequence[Knob]) -> tuple[float, Floats, Floats]:
        """The loss, its gradient and the average information."""
        nudged = [knob.turned(given, knob.read(given) + _NUDGE) for knob in knobs]
        loss, gradient, information = 0.0, np.zeros(len(knobs)), np.zeros((len(knobs),) * 2)
        for pairs, values, noise in self._groups():
            own, precision = self._solve(pairs, given, values, noise, True)
            pull = (precision @ values[..., None]).astype(np.float32)
            by_entry = precision.astype(np.float32) - pull * pull.transpose(0, 2, 1)
            base = {term.name: pairs.correlation(term) for term in given.terms}
            pushes = np.zeros((*values.shape, len(knobs)))
            for index, (knob, moved) in enumerate(zip(knobs, nudged, strict=True)):
                if knob.term is None:
                    gradient[index] += given.nugget * np.einsum("bii->", by_entry) / 2
                    pushes[..., index] = given.nugget * pull[..., 0]
                    continue
                change, size = base[knob.term], given.term(knob.term).variance
                if knob.name != "variance":
                    change, size = pairs.correlation(moved.term(knob.term)) - change, size / _NUDGE
                gradient[index] += size * np.vdot(by_entry, change) / 2
                pushes[..., index] = size * (change @ pull)[..., 0]
            information += (pushes.transpose(0, 2, 1) @ precision @ pushes).sum(axis=0) / 2
            loss += own
        return loss * self._weight, gradient * self._weight, information * self._weight

    def maximise(
        self, start: Parameters, knobs: Sequence[Knob], iterations: int = 20, goal: float = math.inf
    ) -> Peak:
        """It gives up once a loss as low as `goal` looks out of reach."""
        low, high, usual = (
            np.array([knob.setting(getattr(knob, end)) for knob in knobs])
            for end in ("low", "high", "usual")
        )
        firmness = np.array([knob.doubt**-2 for knob in knobs])

        def at(settings: Floats) -> Parameters:
            given = start
            for knob, setting in zip(knobs, settings.tolist(), strict=True):
                given = knob.turned(given, setting)
            return given

        def judged(settings: Floats) -> tuple[float, Floats, Floats]:
            loss, gradient, information = self._slopes(at(settings), knobs)
            pull = firmness * (settings - usual)
            return (
                loss + float(pull @ (settings - usual)) / 2,
                gradient + pull,
                information + np.diag(firmness),
            )

        settings = np.clip([knob.read(start) for knob in knobs], low, high)
        (loss, gradient, information), damping = judged(settings), 0.1
        for iteration in range(iterations):
            pinned = ((settings <= low) & (gradient > 0)) | ((settings >= high) & (gradient < 0))
            stride, damping = _stride(gradient, information, ~pinned, damping)
            gain = -(gradient @ stride) - stride @ information @ stride / 2
            if gain < _CONVERGED or (iteration >= _PATIENCE and loss - _HOPE * gain > goal):
                break
            trial = np.clip(settings + stride, low, high)
            found = judged(trial)
            if found[0] < loss:
                settings, (loss, gradient, information), damping = trial, found, damping / 5
            else:
                damping = max(4 * damping, float(-(gradient @ stride) / (stride @ stride)))
        best = at(settings)
        return Peak(best, loss, _nugget_doubt(best.nugget, knobs, information))


def _stride(
    gradient: Floats, information: Floats, free: Bools, damping: float
) -> tuple[Floats, float]:
    """A Newton step, damped further until no knob turns too far."""
    stride = np.zeros(len(gradient))
    while True:
        curvature = information[np.ix_(free, free)] + damping * np.eye(int(free.sum()))
        stride[free] = -np.linalg.solve(curvature, gradient[free])
        if np.abs(stride).max() <= _LONGEST_STRIDE:
            return stride, damping
        damping = 2 * damping + 0.01


def _nugget_doubt(nugget: float, knobs: Sequence[Knob], information: Floats) -> float:
    """From the data alone: its prior, on the logarithm, would make a tiny nugget look certain."""
    for index, knob in enumerate(knobs):
        if knob.name == "nugget":
            alone = information.copy()
            alone[index, index] -= knob.doubt**-2
            return nugget * math.sqrt(
                abs(np.linalg.pinv(alone, 1e-14, hermitian=True)[index, index])
            )
    return 0.0
