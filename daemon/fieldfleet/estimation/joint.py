"""A layered prediction as one state x = (v, z), with covariance P, of which the field is Dx."""

from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.prediction import Prediction
from fieldfleet.model.dynamics import Wind


class Joint:
    """Its carrier is dense, if anything moves. Columns are (state, k)."""

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, self._patterns = prediction, prediction.patterns
        carrier = prediction.carrier
        self._dense = carrier if isinstance(carrier, DenseBelief) else None
        self._split, self._sites = len(carrier.moving), len(prediction.layering.everywhere)
        self.size, self.dtype = self._split + self._patterns.size, prediction.layering.dtype

    @cached_property
    def _still(self) -> Floats:
        """cov(z)"""
        covariance = np.negative(self._prediction.learned, dtype=self.dtype)
        np.fill_diagonal(covariance, 1 - self._prediction.learned.diagonal())
        return np.asarray(covariance)

    def times(self, columns: Floats) -> Floats:
        """P·columns"""
        columns = columns.astype(self.dtype, copy=False)
        moving, still = np.split(columns, [self._split])
        if self._dense is None:
            return np.asarray(self._still @ still)
        shared = self._prediction.shared
        top = self._dense.moving_covariance @ moving + shared @ still
        return np.vstack([top, shared.T @ moving + self._still @ still])

    def field(self, columns: Floats) -> Floats:
        """(sites, k) D·columns"""
        moving, still = np.split(columns, [self._split])
        spread = self._patterns.spread(still.T, self._prediction.factors, np.s_[:]).T
        return spread + self._prediction.over_moving_layers(moving) if self._split else spread

    def own_sites(self, columns: Floats) -> Floats:
        """The diagonal of D·columns, for a column a site."""
        total = (
            self._prediction.over_moving_layers(columns[: self._split]).diagonal()
            if self._split
            else 0.0
        )
        still, parts = columns[self._split :], self._patterns.each_part()
        for factor, (span, shapes) in zip(self._prediction.factors, parts, strict=True):
            total = total + factor * np.einsum("sk,ks->s", shapes, still[span])
        return np.asarray(total)

    def design(self, sites: Ints) -> Floats:
        """Dᵀ at those sites."""
        moving = np.zeros((self._split, len(sites)))
        for start in range(0, self._split, self._sites):
            moving[start + sites, np.arange(len(sites))] = 1
        return np.vstack([moving, self._still_design(sites)])

    def _still_design(self, sites: Ints) -> Floats:
        return self._patterns.at(self._prediction.factors[:, sites], sites).T

    def with_field(self) -> Floats:
        """PDᵀ, with a column a site."""
        every, shared = self._prediction.layering.everywhere, self._prediction.shared
        design: Floats = self._still_design(every).astype(self.dtype)
        if self._dense is None:
            return np.asarray(self._still @ design)
        top = self._dense.with_state(every).T + shared @ design
        return np.vstack(
            [top, self._prediction.over_moving_layers(shared).T + self._still @ design]
        )

    def carried(self, columns: Floats, steps: int, wind: Wind | None, back: bool = False) -> Floats:
        """F·columns, for the move from its step to so many later. With `back`, Fᵀ·columns."""
        moving, still = np.split(columns, [self._split])
        kept = self._patterns.by_coefficient(self._prediction.kept_after(steps))
        still = still * kept[:, None].astype(still.dtype)
        if self._dense is None:
            return still
        carry = self._dense.carry_back if back else self._dense.carry
        return np.vstack([carry(moving, steps, wind), still])
