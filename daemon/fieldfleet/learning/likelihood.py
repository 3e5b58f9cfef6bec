"""Range, smoothness, memory, wind, diffusion and noise, by composite likelihood.

Under `Drift`, two values h metres and τ steps apart have covariance

    σ²·ρ^|τ|·(M ∗ N(0, 2D|τ|))(h − wτ)

for the Matérn correlation M. M is a mixture of Gaussians, so its blur has a closed form. The
likelihood is that of many blocks of samples, each taken as independent of the rest. Blocks come in
all sizes and shapes, so that the fit heeds long distances and lags as well as short ones.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammainc

from fieldfleet.arrays import Floats, Ints
from fieldfleet.learning.samples import Samples
from fieldfleet.model.kernels import matern_scale

_BLOCK = 100
_DISTANCES = 300  # nodes of the table that covariances are read from
_MIXTURE = np.geomspace(1e-7, 40, 36)
_WIDEST_BLUR = 1.5  # pixels a step; more makes the filter slow, and is really a short memory
_NUDGE = 1e-4
_WORTH_MOVING = 0.005  # nats a sample that wind and diffusion must gain to be kept


@dataclass(frozen=True)
class Parameters:
    variance: float
    range: float  # metres
    smoothness: float
    memory: float  # steps
    nugget: float  # variance of a sample about the field, beyond the scatter of its readings
    east: float = 0.0  # metres a step
    north: float = 0.0
    spread: float = 0.0  # m² a step along each axis: 2D·Δt


def _blocks(samples: Samples, count: int, rng: np.random.Generator) -> Ints:
    total, size = len(samples.value), min(_BLOCK, len(samples.value))
    extent, blocks = max(samples.grid.extent), []
    for _ in range(min(count, math.ceil(4 * total / size)) if total > size else 1):
        anchor = rng.integers(total)
        metres_a_step = extent * math.exp(rng.uniform(-math.log(3 * samples.span + 3), 0))
        gap = ((samples.metres - samples.metres[anchor]) ** 2).sum(axis=1)
        gap += ((samples.step - samples.step[anchor]) * metres_a_step) ** 2
        pool = round(size * (total / size) ** (rng.random() ** 1.5))
        blocks.append(rng.choice(np.argpartition(gap, pool - 1)[:pool], size, replace=False))
    return np.array(blocks)


class Likelihood:
    def __init__(self, samples: Samples, blocks: int) -> None:
        """The samples' values are anomalies."""
        self._samples, chosen = samples, _blocks(samples, blocks, np.random.default_rng(0))
        self._values, self._upper = samples.value[chosen], np.triu_indices(chosen.shape[1], 1)
        self._noise = (samples.scatter or 0) / samples.count[chosen]
        first, second = (chosen[:, index] for index in self._upper)
        self._lag = (samples.step[first] - samples.step[second]).astype(float)
        self._east, self._north = np.moveaxis(
            samples.metres[first] - samples.metres[second], -1, 0
        ).copy()
        longest = max(float(np.abs(self._lag).max(initial=0)), 17)
        self._levels = np.r_[np.arange(16.0), np.geomspace(16, longest, 14)]
        place = np.interp(np.abs(self._lag), self._levels, np.arange(len(self._levels)))
        self._level = np.minimum(place.astype(int), len(self._levels) - 2)
        self._between = place - self._level
        self._reach = 2 * math.hypot(*samples.grid.extent)

    def _pairs(self, given: Parameters) -> Floats:
        """Covariances above the diagonal, (blocks, pairs)."""
        edges = np.r_[0, np.sqrt(_MIXTURE[1:] * _MIXTURE[:-1]), np.inf]
        weights = np.diff(gammainc(given.smoothness, edges))
        own = 2 * _MIXTURE * (given.range / matern_scale(given.smoothness)) ** 2
        blurred = (
            own + given.spread * self._levels[: len(self._levels) if given.spread else 1, None]
        )
        distance = self._reach * np.linspace(0, 1, _DISTANCES) ** 2
        bells = np.exp(-np.minimum(distance[:, None] ** 2 / (2 * blurred[:, None]), 60))
        table = np.einsum("ldm,lm->ld", bells, weights * own / blurred).ravel()
        squared = (self._east - given.east * self._lag) ** 2 + (
            self._north - given.north * self._lag
        ) ** 2
        place = np.minimum(
            np.sqrt(np.sqrt(squared) / self._reach) * (_DISTANCES - 1), _DISTANCES - 1.001
        )
        node = place.astype(int)
        slope, part = np.diff(table, append=0), place - node
        if given.spread:
            node += self._level * _DISTANCES
        correlation = table[node] + part * slope[node]
        if given.spread:
            later = table[node + _DISTANCES] + part * slope[node + _DISTANCES]
            correlation += self._between * (later - correlation)
        return np.asarray(given.variance * np.exp(-np.abs(self._lag) / given.memory) * correlation)

    def _judge(self, given: Parameters, pairs: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood a sample, and its derivative by each covariance entry."""
        size = self._values.shape[1]
        matrix, diagonal = np.empty((len(pairs), size, size)), np.arange(size)
        matrix[:, *self._upper] = matrix[:, *self._upper[::-1]] = pairs
        for jitter in np.geomspace(1e-4, 1, 7):  # the table is not quite positive definite
            matrix[:, diagonal, diagonal] = (
                given.variance * (1 + jitter) + given.nugget + self._noise
            )
            try:
                factor = np.linalg.cholesky(matrix)
                break
            except np.linalg.LinAlgError:
                continue
        precision = np.linalg.inv(matrix)
        pull = np.einsum("bij,bj->bi", precision, self._values)
        loss = np.log(factor[:, diagonal, diagonal]).sum() + (pull * self._values).sum() / 2
        return float(loss) / self._values.size, (precision - pull[:, :, None] * pull[:, None]) / (
            2 * self._values.size
        )

    def loss(self, given: Parameters) -> float:
        return self._judge(given, self._pairs(given))[0]

    def maximise(self, start: Parameters, moving: bool, iterations: int = 40) -> Parameters:
        samples, pixel = self._samples, min(self._samples.grid.spacing)
        extent, variance = max(samples.grid.extent), float(samples.value.var()) or 1e-12
        limits = {
            "variance": (variance / 30, variance * 3),
            "range": (pixel / 2, 5 * extent),
            "smoothness": (0.2, 2.5),
            "nugget": (1e-6 * variance, variance / (1000 if samples.exact else 1)),
        }
        if samples.span:
            limits["memory"] = (0.2, 20.0 * samples.span)
        if moving:
            limits["spread"] = (1e-4 * pixel**2, (_WIDEST_BLUR * pixel) ** 2)
        # One unit of wind should matter about as much as one unit of the logarithms.
        unit = start.range / math.sqrt(min(start.memory, samples.span or 1) + 1) / 3

        def unpack(vector: Floats) -> Parameters:
            wind = dict(
                zip(("east", "north"), (vector[len(limits) :] * unit).tolist(), strict=False)
            )
            return replace(
                start, **dict(zip(limits, np.exp(vector).tolist(), strict=False)), **wind
            )

        def loss_and_slope(vector: Floats) -> tuple[float, Floats]:
            given = unpack(vector)
            pairs = self._pairs(given)
            loss, slope = self._judge(given, pairs)
            by_pair, by_diagonal, gradient = (
                2 * slope[:, *self._upper],
                np.einsum("bii->", slope),
                [],
            )
            for nudge, name in zip(_NUDGE * np.eye(len(vector)), [*limits, "", ""], strict=False):
                moved = unpack(vector + nudge)
                scaled = name in ("variance", "nugget")
                change = (
                    pairs * (moved.variance / given.variance - 1)
                    if scaled
                    else self._pairs(moved) - pairs
                )
                raised = (
                    (moved.variance - given.variance) * (1 + 1e-4) + moved.nugget - given.nugget
                )
                gradient.append(((by_pair * change).sum() + by_diagonal * raised) / _NUDGE)
            return loss, np.array(gradient)

        first = [
            math.log(np.clip(getattr(start, name), *bounds)) for name, bounds in limits.items()
        ]
        first += [start.east / unit, start.north / unit] * moving
        bounds = [*np.log(list(limits.values())), *[(-extent / unit, extent / unit)] * (2 * moving)]
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 2e-6}
        return unpack(
            minimize(
                loss_and_slope, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        )


def fit_parameters(
    samples: Samples,
    start: Parameters | None = None,
    wind: tuple[float, float] | None = None,
    blocks: int = 40,
) -> Parameters:
    """From `start` if there is an earlier fit.

    Given a hint at the `wind`, in metres a step, a still field is also tried as a moving one.
    """
    likelihood, variance = Likelihood(samples, blocks), float(samples.value.var())
    if start is None:
        guess = Parameters(variance, max(samples.grid.extent) / 5, 0.8, 10, variance / 20)
        still = likelihood.maximise(guess, moving=False)
    else:
        still = likelihood.maximise(start, moving=start.spread > 0, iterations=25)
    if wind is None or samples.span < 3:
        return still
    # Wind hides in a still fit as a short memory, so try some winds with a longer one.
    speed, longer = still.range / max(still.memory, 1), replace(still, memory=3 * still.memory)
    winds = [
        (s * speed * math.cos(a), s * speed * math.sin(a))
        for s in (0.3, 1)
        for a in np.arange(8) * math.pi / 4
    ]
    trials = (replace(longer, east=east, north=north) for east, north in [wind, *winds])
    best = replace(min(trials, key=likelihood.loss), spread=still.range**2 / (30 * longer.memory))
    moving = likelihood.maximise(best, moving=True)
    return moving if likelihood.loss(moving) < likelihood.loss(still) - _WORTH_MOVING else still
