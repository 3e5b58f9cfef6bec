"""One robot's best way over the next few steps, given the ways of those near it.

The way is found by beam search through layers of pixels, one layer a reading. A reading is worth
the error that it removes from its own step and from later ones, as the field carries it along. The
end of the way also earns part of the worth of the best distant place, so that a robot sets out for
an unknown region beyond its horizon.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.linalg import whitener
from fieldfleet.estimation.outlook import Outlook
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.roads import SLACK, Roads

_FIRST_LAYER = 60  # candidates for the reading that is about to be taken
_LATER_LAYERS = 45
_BEAM = 48
_FINE_RADIUS = 10  # lattice points; each ring further out is twice as coarse
_RINGS = 5
_NOISE_FLOOR = 1e-5  # of the variance; the outlook is no more exact than that


class Course(NamedTuple):
    """Readings that a robot means to take."""

    pixels: Ints
    ahead: Floats  # steps from the one being planned
    noise: Floats  # with several quantities, a column for each

    def of(self, quantity: int) -> "Course":
        noise = self.noise if self.noise.ndim == 1 else self.noise[:, quantity]
        read = np.isfinite(noise)
        return Course(self.pixels[read], self.ahead[read], noise[read])


@dataclass(frozen=True, eq=False)
class Traveller:
    place: Floats
    hop: float  # the furthest from one reading to the next
    ahead: Floats  # when each layer's reading is taken
    noise: float | Floats  # or that of each probe, infinite for one that it lacks
    allowed: Bools  # (pixels,) where it may measure
    price: float  # of a unit of distance, in error
    previous: Ints  # what is left of the way it planned before
    slack: Floats | None = None  # (pixels,) how far it may have gone on arriving, and get home


@dataclass(frozen=True, eq=False)
class Lookahead:
    outlook: Outlook
    roads: Roads
    importance: Floats  # (sites,)
    further: tuple["Lookahead", ...] = ()  # of the other quantities

    def read_by(self, robot: Traveller) -> list[tuple[int, "Lookahead", float]]:
        """The number and the lookahead of each quantity that it has a probe for, and the noise."""
        every = zip((self, *self.further), np.atleast_1d(robot.noise).tolist(), strict=True)
        return [(n, each, noise) for n, (each, noise) in enumerate(every) if noise < np.inf]

    def plan(
        self,
        robot: Traveller,
        others: Course,
        beacons: Ints,
        worth: Floats,
        rng: np.random.Generator,
    ) -> tuple[Ints, int]:
        """The way's pixels, and which of the distant `beacons` it leads to (or OUTSIDE)."""
        layers, away = self._layers(robot, rng)
        pixels = np.concatenate(layers)
        starts = np.cumsum([0, *map(len, layers)])
        ahead = np.repeat(robot.ahead, np.diff(starts))
        matrices = [
            each._matrices(replace(robot, noise=noise), pixels, ahead, others.of(number))
            for number, each, noise in self.read_by(robot)
        ]
        points = self.roads.pixel_points[pixels]
        ways, score, gone = np.zeros((1, 0), np.int64), np.zeros(1), np.zeros(1)
        for layer in range(len(layers)):
            new = np.arange(starts[layer], starts[layer + 1])
            if layer:
                last = ways[:, -1]
                # Round an obstacle this underestimates; only the first reading is acted on.
                length = np.maximum(
                    cdist(points[last], points[new]), np.abs(away[last, None] - away[new])
                )
            else:
                length = away[None, new]
            gain = sum(_gains(among, influence[layer], ways, new) for among, influence in matrices)
            gain = gain * robot.allowed[pixels[new]]
            possible = (length <= robot.hop * SLACK) | (length <= length.min())
            if robot.slack is not None:
                stays = length <= length.min()
                possible &= (gone[:, None] + length <= robot.slack[pixels[new]]) | stays
            total = np.where(possible, score[:, None] + gain - robot.price * length, -np.inf)
            way, end = _best(total)
            ways = np.column_stack([ways[way], new[end]])
            score, gone = total[way, end], gone[way] + length[way, end]
        if not len(beacons):
            return pixels[ways[score.argmax()]], OUTSIDE
        distance = self.roads.table(beacons, pixels[ways[:, -1]]).T
        pull = worth / (1 + distance / (robot.hop * len(layers))) - robot.price * np.minimum(
            distance, 1e30
        )
        best = int((score + np.maximum(pull.max(axis=1), 0)).argmax())
        return pixels[ways[best]], int(pull[best].argmax()) if pull[best].max() > 0 else OUTSIDE

    def _layers(self, robot: Traveller, rng: np.random.Generator) -> tuple[list[Ints], Floats]:
        """A sample of the pixels in reach at each reading, and how far away they all are."""
        pixels, distance = self.roads.within(robot.place, robot.hop * len(robot.ahead))
        here, layers, away = self.roads.pixel(robot.place), [], []
        row, col = np.divmod(pixels, self.roads.grid.cols)
        for layer in range(len(robot.ahead)):
            near = distance <= max(robot.hop * (layer + 1) * SLACK, distance.min())
            # Thinning further than the robot can hop would cut the layers off from each other.
            widest = np.maximum(robot.hop / self.roads.spacing, 1).astype(int)
            wanted = int(np.ceil(np.sqrt(near.sum() / (_LATER_LAYERS if layer else _FIRST_LAYER))))
            down, across = np.minimum(wanted, widest)
            kept = (row % down == rng.integers(down)) & (col % across == rng.integers(across))
            # Last step's plan is always on offer, so it is dropped only for a better one.
            kept |= np.isin(pixels, [here, *robot.previous[layer : layer + 1]])
            layers.append(pixels[near & kept])
            away.append(distance[near & kept])
        return layers, np.concatenate(away)

    def _parcels_to_map(
        self, robot: Traveller, drift: Floats, times: Floats
    ) -> tuple[Ints, Floats]:
        """A lattice that is fine near the robot, and each parcel's weight at each time."""
        grid, span = self.roads.grid, robot.hop * len(robot.ahead) / self.roads.spacing
        span = np.minimum(span, np.array(grid.shape) / 1.5) + np.abs(drift) * times[-1] / 4
        stride = np.maximum(np.ceil(span / _FINE_RADIUS), 1).astype(int)
        centre = np.rint(robot.place - drift * times[len(times) // 2]).astype(int)
        square = np.argwhere(np.ones((2 * _FINE_RADIUS,) * 2)) - _FINE_RADIUS
        ring = square[((square < -_FINE_RADIUS // 2) | (square >= _FINE_RADIUS // 2)).any(axis=1)]
        parcels, areas = [centre + square * stride], [np.full(len(square), stride.prod())]
        reach = 4 * self.outlook.belief.model.range / np.array(grid.spacing[::-1]) + span
        for _ in range(_RINGS):
            if (stride * _FINE_RADIUS >= reach).all():
                break
            stride = 2 * stride
            parcels.append(centre + ring * stride + stride // 2)
            areas.append(np.full(len(ring), stride.prod()))
        every = np.vstack(parcels)
        later = every + np.rint(times[:, None, None] * drift).astype(int)
        site = grid.site_at_index(later[..., 0], later[..., 1])
        weights = np.concatenate(areas) * self.importance[site] * (site != OUTSIDE)
        return every[weights.any(axis=0)], weights[:, weights.any(axis=0)]

    def _matrices(
        self, robot: Traveller, pixels: Ints, ahead: Floats, others: Course
    ) -> tuple[Floats, list[Floats]]:
        """A (with noise), and for each layer the G of its time and after, given the others."""
        outlook, drift = self.outlook, self.outlook.drift_at(robot.place)
        times = map_times(robot.ahead)
        mapped, weights = self._parcels_to_map(robot, drift, times)
        order = np.argsort(others.ahead, kind="stable")
        when, split = np.r_[others.ahead[order], ahead], len(order)
        places = self.roads.places(np.r_[others.pixels[order], pixels])
        parcels = np.rint(places - when[:, None] * drift).astype(int)
        now, renewed = outlook.now_and_renewed(parcels, np.vstack([parcels, mapped]))
        joint = outlook.blend(now[:, : len(when)], renewed[:, : len(when)], when[:, None], when)
        noise = np.r_[others.noise[order], np.full(len(pixels), robot.noise)]
        joint += np.diag(np.maximum(noise, _NOISE_FLOOR * renewed.max() + 1e-100))
        # In order of time, so that leaving out later readings is leaving out later rows.
        whiten = whitener(joint[:split, :split])
        told = whiten @ joint[:split, split:]
        earlier = told * (when[:split, None] <= ahead)
        shared = earlier.T @ told
        among = joint[split:, split:] - shared - shared.T + earlier.T @ earlier
        now, renewed = now[:, len(when) :], renewed[:, len(when) :]
        influence, by_time = np.zeros_like(among), {}
        for time, weight in zip(times[::-1], weights[::-1], strict=True):
            known, own = (
                np.searchsorted(when[:split], time, "right"),
                np.searchsorted(ahead, time, "right"),
            )
            rows = np.r_[:known, split : split + own]
            felt = outlook.blend(now[rows], renewed[rows], when[rows, None], time)
            left = felt[known:] - (told[:known, :own].T @ whiten[:known, :known]) @ felt[:known]
            left *= np.sqrt(weight)
            influence = by_time[time] = influence[:own, :own] + left @ left.T
        return among, [by_time[time] for time in robot.ahead]


def map_times(ahead: Floats) -> Floats:
    """When the map is judged: at each reading, and twice after so that the last ones count too."""
    times = np.unique(ahead)
    return np.append(times, times[-1] + (times[0] + 1) * np.array([1, 2]))


def _gains(among: Floats, influence: Floats, ways: Ints, new: Ints) -> Floats:
    """(ways, new) error removed by each new reading after each way's."""
    if not ways.shape[1]:
        return np.asarray(influence.diagonal()[new] / among.diagonal()[new])[None]
    inner, outer = (ways[:, :, None], ways[:, None]), (ways[:, :, None], new)
    kriging = np.linalg.solve(among[inner], among[outer])
    unknown = among.diagonal()[new] - (kriging * among[outer]).sum(axis=1)
    overlap = (kriging * (influence[inner] @ kriging - 2 * influence[outer])).sum(axis=1)
    return np.asarray(
        (influence.diagonal()[new] + overlap) / np.maximum(unknown, 1e-9 * among.max())
    )


def _best(total: Floats) -> tuple[Ints, Ints]:
    """The best way to every end, so that no direction is lost, and then the best of the rest."""
    rank = total.copy()
    rank[total.argmax(axis=0), np.arange(total.shape[1])] = np.inf
    rank[total == -np.inf] = -np.inf
    kept = np.argsort(-rank, axis=None, kind="stable")[: _BEAM + total.shape[1]]
    way, end = np.unravel_index(kept[rank.ravel()[kept] > -np.inf], total.shape)
    return way, end
