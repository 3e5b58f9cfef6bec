"""The error that a choice of sensors leaves, apart from any search for the best choice.

With A and G from `Candidates`, weights w in [0, 1] and noise variance r:

    error(w) = total − tr(K·G),   K = D(I + DAD)⁻¹D,   D = diag(√(w / r))
    ∂error/∂w = −diag(E·G·Eᵀ) / r,   E = I − AK

These are equations 25 and 52 of Roy, Simonetto and Leus (2016), in a form that holds for a singular
covariance and so needs no regularisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.candidates import Candidates, from_rows
from fieldfleet.estimation.linalg import cholesky

# G squares the covariance, so planning resolves half as many digits as the filter does.
_NOISE_FLOOR = 1e-8
_OFF = 1e-10


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    if not len(matrix):
        return matrix
    half: Floats = lapack.dtrtri(cholesky(matrix), lower=1)[0]
    return half.T @ half


@dataclass(frozen=True, eq=False)
class Objective:
    """A sum of terms over the same candidates."""

    terms: tuple[Candidates, ...]

    @classmethod
    def of_matrix(cls, covariance: Floats) -> "Objective":
        """The trace of a covariance, with every row a candidate."""
        equal = np.ones(len(covariance))
        return cls((from_rows(covariance, covariance, covariance.diagonal(), equal),))

    @classmethod
    def summed(cls, parts: Sequence["Objective"], factors: Floats) -> "Objective":
        """Of parts whose sensors' noise is the common one over their factor, or zero if unread.

        A, G and r may all be multiplied by one number, and the error stays the same.
        """
        terms, unread = list[Candidates](), 0.0
        for part, factor in zip(parts, factors, strict=True):
            if factor == 1:
                terms += part.terms
            elif factor:
                terms += [Candidates(factor * a, factor * g, total) for a, g, total in part.terms]
            else:
                unread += part.total
        return cls((terms[0]._replace(total=terms[0].total + unread), *terms[1:]))

    @property
    def size(self) -> int:
        return len(self.terms[0].among)

    @property
    def total(self) -> float:
        return sum(term.total for term in self.terms)

    @property
    def noise_floor(self) -> float:
        largest = max(float(term.among.diagonal().max(initial=0)) for term in self.terms)
        return _NOISE_FLOOR * largest + 1e-100

    def error(self, chosen: Ints, noise: Floats | float) -> float:
        """With one sensor at each chosen candidate."""
        pick, gain = np.ix_(chosen, chosen), 0.0
        for term in self.terms:
            among = term.among[pick].astype(float, copy=False)
            among.flat[:: len(chosen) + 1] += noise
            gain += np.vdot(inverse(among), term.influence[pick])
        return max(self.total - float(gain), 0.0)

    def least_error(self, noise: float) -> float:
        """With a sensor at every candidate."""
        return self.error(np.arange(self.size), noise)

    def relaxed(self, weights: Floats, noise: float) -> tuple[float, Floats]:
        """error(w), and how fast each weight lowers it (minus the gradient)."""
        on, off = np.flatnonzero(weights > _OFF), np.flatnonzero(weights <= _OFF)
        scale = np.sqrt(weights[on] / noise)
        error, slope = self.total, np.zeros(self.size)
        for among, influence, _ in self.terms:
            inner, felt = among[on][:, on], influence[on][:, on]
            core = inverse(scale[:, None] * inner * scale + np.eye(len(on))) * scale
            gain = scale[:, None] * core
            error -= float((gain * felt).sum())
            # E's rows as a product, since I − AK cancels badly where a good sensor stands.
            left = core / scale[:, None]
            slope[on] += (left @ felt * left).sum(axis=1)
            kriging = among[off][:, on] @ gain
            overlap = (kriging * (kriging @ felt - 2 * influence[off][:, on])).sum(axis=1)
            slope[off] += influence.diagonal()[off] + overlap
        return error, np.maximum(slope, 0) / noise

    def among(self, kept: Ints) -> "Objective":
        pick = np.ix_(kept, kept)
        return Objective(tuple(Candidates(a[pick], g[pick], total) for a, g, total in self.terms))

    def shifted(self, variance: float) -> "Objective":
        """With `variance` moved from the noise into A; the caller lowers the noise to match.

        Every whole choice of sensors keeps its error, and fractional weights do not. This is the
        papers' α and β. A negative shift tightens the relaxation.
        """
        added = variance * np.eye(self.size)
        return Objective(tuple(term._replace(among=term.among + added) for term in self.terms))
