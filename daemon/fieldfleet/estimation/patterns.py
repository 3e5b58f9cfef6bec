"""Still layers as a few patterns each, which grow as new places are read.

A layer's value at the sites that were read, its *anchors*, says all that those readings can say of
the rest. With Γ its covariance and Γ[anchors, anchors] = LLᵀ, the patterns are Γ[:, anchors]·L⁻ᵀ,
and their coefficients are independent with variance one. What they leave of Γ is unrelated to every
reading so far, so a new anchor only appends a pattern. A network of 70 stations thus needs 70
patterns a layer, on any grid, and the result is exact.

A fleet that roams would need a pattern for every pixel. As the budget fills, a site becomes an
anchor only if ever more of it is unexplained, so the patterns spread out evenly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.model.layers import Layer

_ROUNDING = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}  # of a layer's variance
# The bar for an anchor is the share of the budget that is used, to this power, times the largest
# variance: nothing at a half, a thousandth at three quarters, all of it at the end.
_THRIFT = 24
MOST_CANDIDATES = 1500
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Patterns:
    """Coefficients run over the layers, then over their parts, then over their anchors."""

    layers: tuple[Layer, ...]
    budget: int  # coefficients
    anchors: tuple[Ints, ...]
    shapes: tuple[Floats, ...]  # (sites, anchors) for each layer

    @classmethod
    def none(
        cls, layers: Sequence[Layer], sites: int, budget: int, dtype: type = np.float64
    ) -> "Patterns":
        anchors = tuple(np.zeros(0, np.int64) for _ in layers)
        return cls(
            tuple(layers), budget, anchors, tuple(np.zeros((sites, 0), dtype) for _ in layers)
        )

    @cached_property
    def spans(self) -> list[list[slice]]:
        """The coefficients of each part of each layer."""
        spans, start = [], 0
        for layer, anchors in zip(self.layers, self.anchors, strict=True):
            count = len(anchors)
            spans.append(
                [slice(start + p * count, start + (p + 1) * count) for p in range(layer.parts)]
            )
            start += layer.parts * count
        return spans

    @property
    def size(self) -> int:
        return self.spans[-1][-1].stop if self.layers else 0

    @property
    def parts(self) -> int:
        return sum(self.parts_by_layer)

    @property
    def parts_by_layer(self) -> list[int]:
        return [layer.parts for layer in self.layers]

    def unexplained(self) -> list[Floats]:
        """For each layer, the (sites,) variance that its patterns leave."""
        return [
            np.maximum(layer.covariance.diagonal() - np.einsum("ij,ij->i", shapes, shapes), 0)
            for layer, shapes in zip(self.layers, self.shapes, strict=True)
        ]

    def each_part(self) -> Iterator[tuple[slice, Floats]]:
        for spans, shapes in zip(self.spans, self.shapes, strict=True):
            for span in spans:
                yield span, shapes

    def factors(self, time: Floats | float, sites: Ints) -> Floats:
        """(parts, sites)"""
        return np.vstack(
            [np.zeros((0, len(sites))), *(each.factors(time, sites) for each in self.layers)]
        )

    @cached_property
    def memories(self) -> Floats:
        """(parts,) seconds"""
        return np.array([layer.drift.memory for layer in self.layers for _ in range(layer.parts)])

    def by_coefficient(self, by_part: Floats) -> Floats:
        """(..., coefficients) from (..., parts)."""
        counts = [span.stop - span.start for span, _ in self.each_part()]
        return np.repeat(by_part, counts, axis=-1)

    def at(self, factors: Floats, sites: Ints) -> Floats:
        """(sites, coefficients) what each coefficient adds to the field, under those factors."""
        design = np.empty((len(sites), self.size))
        for factor, (span, shapes) in zip(factors, self.each_part(), strict=True):
            np.multiply(shapes[sites], factor[:, None], out=design[:, span])
        return design

    def spread(self, coefficients: Floats, factors: Floats, sites: Ints | slice) -> Floats:
        """(n, sites) fields from (n, coefficients). `factors` are of those sites."""
        fields = np.zeros((len(coefficients), factors.shape[1]), self.dtype)
        for factor, (span, shapes) in zip(factors, self.each_part(), strict=True):
            part = coefficients[:, span].astype(self.dtype, copy=False) @ shapes[sites].T
            part *= factor
            fields += part
        return fields

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self.shapes[0].dtype if self.shapes else np.dtype(np.float64)

    def products(self, columns: Floats, sites: int) -> Floats:
        """(sites, parts, parts) sums over the columns of one part's field times another's."""
        products = np.empty((sites, self.parts, self.parts))
        columns = columns.astype(self.dtype, copy=False)
        for rows in slices(sites, max(_CHUNK_VALUES // (self.parts * columns.shape[1] + 1), 1)):
            fields = np.empty((rows.stop - rows.start, self.parts, columns.shape[1]), self.dtype)
            for part, (span, shapes) in enumerate(self.each_part()):
                np.matmul(shapes[rows], columns[span], out=fields[:, part])
            products[rows] = fields @ fields.transpose(0, 2, 1)
        return products

    def without_first(self) -> "Patterns":
        return Patterns(self.layers[1:], self.budget, self.anchors[1:], self.shapes[1:])

    def positions_in(self, grown: "Patterns") -> Ints:
        """Where each coefficient went."""
        pairs = zip(self.each_part(), grown.each_part(), strict=True)
        moved = [new.start + np.arange(old.stop - old.start) for (old, _), (new, _) in pairs]
        return np.concatenate([np.zeros(0, np.int64), *moved])

    def grown(self, offered: Sequence[tuple[Ints, Floats]]) -> "Patterns":
        """`offered` has, for each layer, distinct sites and the square of its scale there."""
        if self.size >= self.budget:
            return self
        searches = [
            _AnchorSearch(layer, shapes, *each)
            for layer, shapes, each in zip(self.layers, self.shapes, offered, strict=True)
        ]
        used = self.size
        largest = max((each.largest for each in searches), default=0.0)
        open_searches = [each for each in searches if each.best > 0]
        while open_searches:
            search = max(open_searches, key=lambda each: each.best / each.layer.parts)
            used += search.layer.parts
            if used > self.budget or search.best < largest * (used / self.budget) ** _THRIFT:
                break
            search.take()
            open_searches = [each for each in open_searches if each.best > 0]
        return self.with_anchors([each.chosen() for each in searches])

    def with_anchors(self, added: Sequence[Ints]) -> "Patterns":
        if not any(len(each) for each in added):
            return self
        anchors = tuple(np.r_[old, new] for old, new in zip(self.anchors, added, strict=True))
        shapes = tuple(map(_extended, self.layers, self.shapes, added))
        return replace(self, anchors=anchors, shapes=shapes)


def _extended(layer: Layer, shapes: Floats, added: Ints) -> Floats:
    if not len(added):
        return shapes
    count, own = shapes.shape[1], shapes[added]
    among = layer.covariance.block(added, added) - own.astype(float) @ own.T
    whiten, everywhere = whitener(among), np.arange(len(shapes))
    extended = np.empty((len(shapes), count + len(added)), shapes.dtype)
    extended[:, :count] = shapes
    for rows in slices(len(shapes), max(_CHUNK_VALUES // len(added), 1)):
        left = layer.covariance.block(added, everywhere[rows]) - own @ shapes[rows].T
        fresh = (whiten @ left).T
        # Denormal numbers would slow every later product.
        fresh[np.abs(fresh) < 1e-12 * np.sqrt(among.diagonal().max())] = 0
        extended[rows, count:] = fresh
    return extended


class _AnchorSearch:
    """A pivoted Cholesky factorisation of what a layer's patterns leave, among some sites."""

    def __init__(self, layer: Layer, shapes: Floats, sites: Ints, weights: Floats) -> None:
        variance, own = layer.covariance.diagonal()[sites], shapes[sites].astype(float)
        left = variance - np.einsum("ij,ij->i", own, own)
        floor = _ROUNDING[shapes.dtype] * variance
        kept = np.flatnonzero((left > floor) & (weights > 0))
        kept = kept[:: 1 + len(kept) // MOST_CANDIDATES]
        self.layer, self._sites, self._own = layer, sites[kept], own[kept]
        self._left, self._floor, self._weights = left[kept], floor[kept], weights[kept]
        self._taken: list[int] = []
        self._factor = np.empty((len(kept), len(kept)))
        # A layer that is the same everywhere may be vague, and must not raise the bar for others.
        self.largest = 0.0 if layer.uniform else float((variance * weights).max(initial=0))
        self._rank()

    @cached_property
    def _among(self) -> Floats:
        return np.asarray(
            self.layer.covariance.block(self._sites, self._sites) - self._own @ self._own.T
        )

    def _rank(self) -> None:
        worth = np.where(self._left > self._floor, self._left * self._weights, 0)
        self._next = int(worth.argmax()) if len(worth) else 0
        self.best = float(worth.max(initial=0))

    def take(self) -> None:
        site, done = self._next, self._factor[: len(self._taken)]
        column = (self._among[site] - done[:, site] @ done) / np.sqrt(self._left[site])
        self._factor[len(self._taken)] = column
        self._taken.append(site)
        self._left = self._left - column**2
        self._left[site] = 0
        self._rank()

    def chosen(self) -> Ints:
        return self._sites[self._taken]
