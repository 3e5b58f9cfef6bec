"""Whether a wild reading is an event. Only other readings can say.

| It is       | When                                                                         |
|-------------|------------------------------------------------------------------------------|
| vouched for | another node reads a third as much in its pixel, or its own does on a return |
| denied      | another node, on the spot then or later, finds nothing of the kind           |
| seconded    | a neighbour strays the same way, with no ordinary reading between the two    |
| held        | otherwise                                                                    |
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.engine.recent import Recent, Standing
from fieldfleet.learning.screening import is_error_code
from fieldfleet.model.field import FieldModel

RAISED, STILL_RAISED = 3.0, 2.0  # standard deviations, to second a reading and to go on doing so
_ORDINARY = 1.5
_SAME_THING = 1 / 3  # of a reading's excess
_LEAST_SECOND = 1 / 25
_LEAST_FLANK = 1 / 8  # of its departure from the usual, for a neighbour in a known event
_BEYOND_NOISE = 3.0  # standard deviations
_ASKED = 8  # nearest readings
_SLACK = 1.05  # on a reach, for neighbours that are equally far but for rounding
_BETWEEN = 0.95  # of half their distance, from their middle

_FAR_FOR_A_CODE, _ABSURD = 50, 1e5  # standard deviations of the field


def impossible(new: Recent, model: FieldModel) -> Bools:
    """Error codes, unless the field does come near them, and one node's absurd values."""
    centre, spread = model.mean_of(new.step, new.site), np.sqrt(model.prior_variance())[new.site]
    if model.transform is not None:
        centre, spread = model.transform.moments(centre, spread)
    away = np.abs(new.value - centre)
    far = away > _FAR_FOR_A_CODE * spread
    coded = far & is_error_code(new.value)
    alone = len(set(new.node[far & ~coded])) == 1
    return np.asarray(coded | (alone & (away > _ABSURD * spread)))


class Hearing(NamedTuple):
    """For each row."""

    vouched: Bools
    seconded: Bools
    denied_at_once: Bools
    denied_later: Bools


class Witnesses:
    """The fresh rows, each node's latest at each site, and what they say of one another."""

    def __init__(self, rows: Recent, credible: Bools, unrest: Floats, model: FieldModel) -> None:
        """Only `credible` rows may speak. `unrest` divides each row's surprise."""
        self._rows, self._credible, self._model = rows, credible, model
        self._surprise, self._excess = rows.surprise / unrest, rows.excess(model)
        self._points = model.grid.site_points[rows.site]

    def hear(self, wild: Bools, needed: Floats, parked: Bools, repeated: Bools) -> Hearing:
        """`needed` is the surprise that a neighbour of each row must show, to second it.

        A `repeated` value may be stuck or at a bound, so it denies nothing.
        """
        vouched, at_once, later = self._on_the_spot(np.flatnonzero(wild), parked, repeated)
        return Hearing(vouched, self._seconded(np.flatnonzero(wild), needed), at_once, later)

    def _on_the_spot(
        self, wild: Ints, parked: Bools, repeated: Bools
    ) -> tuple[Bools, Bools, Bools]:
        rows, noise = self._rows, self._rows.noise(self._model)
        speakers = np.flatnonzero(self._credible & np.isin(rows.site, rows.site[wild]))
        own, other = self._pairs(wild, speakers)
        beside = (rows.site[own] == rows.site[other]) & (rows.node[own] != rows.node[other])
        own, other = own[beside], other[beside]
        agrees = _share(rows.value[other], rows.where(own), self._model) >= _SAME_THING
        apart = self._model.latent(rows.value[own]) - self._model.latent(rows.value[other])
        plainly = np.abs(apart) > _BEYOND_NOISE * np.sqrt(noise[own] + noise[other])
        # A parked node may be beside a source that the rest of its pixel hardly feels.
        plainly &= ~parked[own] | rows.on_one_spot(own, other, self._model.grid)
        # A smaller departure may be the same thing, at a sensor's bound or after it has faded.
        way = np.sign(self._excess[own])
        nothing_there = (self._surprise[other] * way < RAISED) & (rows.unusual[other] != way)
        sure = ~repeated[other] & (rows.censored[other] != way) & ~rows.held[other]
        denies = ~agrees & plainly & nothing_there & sure
        vouched, at_once, later = np.zeros((3, len(rows.site)), bool)
        vouched[own[agrees]] = True
        at_once[own[denies & (rows.step[other] == rows.step[own])]] = True
        later[own[denies & (rows.step[other] > rows.step[own])]] = True
        return vouched, at_once & ~vouched, later & ~vouched

    def _seconded(self, wild: Ints, needed: Floats) -> Bools:
        rows, seconded = self._rows, np.zeros(len(self._excess), bool)
        anomaly = self._model.latent(rows.value) - self._model.mean_of(rows.step, rows.site)
        for way in (1, -1):
            in_event = (rows.unusual == way) & ~rows.held
            raised = self._credible & (in_event | (way * self._surprise >= STILL_RAISED))
            own, other = self._pairs(wild[way * self._excess[wild] > 0], np.flatnonzero(raised))
            apart = np.linalg.norm(self._points[own] - self._points[other], axis=1)
            strays = (way * self._surprise[other] >= needed[own]) & (
                way * self._excess[other] >= _LEAST_SECOND * way * self._excess[own]
            )
            on_its_flank = in_event[other] & (
                way * anomaly[other] >= _LEAST_FLANK * np.abs(anomaly[own])
            )
            agrees = (
                (rows.node[own] != rows.node[other])
                & (strays | on_its_flank)
                & (apart <= _SLACK * np.maximum(rows.reach[own], rows.reach[other]))
            )
            own, other, apart = own[agrees], other[agrees], apart[agrees]
            seconded[own[~self._parted(own, other, apart, way)]] = True
        return seconded

    def _parted(self, own: Ints, other: Ints, apart: Floats, way: int) -> Bools:
        """Whether an ordinary reading, as new as the older of a pair, lies between them."""
        unmoved = (way * self._surprise < _ORDINARY) & (self._rows.unusual != way)
        ordinary = np.flatnonzero(self._credible & unmoved)
        if not (len(own) and len(ordinary)):
            return np.zeros(len(own), bool)
        middle = (self._points[own] + self._points[other]) / 2
        distance, near = KDTree(self._points[ordinary]).query(middle, _counts(len(ordinary)))
        step = self._rows.step
        timely = step[ordinary[near]] >= np.minimum(step[own], step[other])[:, None]
        return np.asarray((timely & (distance < _BETWEEN * apart[:, None] / 2)).any(axis=1))

    def _pairs(self, own: Ints, others: Ints) -> tuple[Ints, Ints]:
        """Each of `own` with the nearest few of `others`."""
        if not (len(own) and len(others)):
            return own[:0], own[:0]
        near = KDTree(self._points[others]).query(self._points[own], _counts(len(others)))[1]
        return np.repeat(own, near.shape[1]), others[near].ravel()


def _share(values: Floats, wild: Recent, model: FieldModel) -> Floats:
    """How much of the wild rows' excess these values show, in the user's units."""
    expected = model.plain(wild.expected)
    return (values - expected) / np.where(wild.value == expected, np.inf, wild.value - expected)


def _counts(available: int) -> list[int]:
    return list(range(1, min(_ASKED, available) + 1))


def found_again(new: Recent, earlier: Recent, wild_since: Floats, model: FieldModel) -> Recent:
    """Vouches for new rows that repeat one vouched for, or what their node found on another visit.

    `wild_since` is the step in which each one's run of wild readings began, or else minus infinity.
    """
    standing, expected = new.standing.copy(), new.expected.copy()
    marked = (earlier.unusual != 0) & np.isin(earlier.site, new.site)
    if not marked.any():
        return new
    earlier = earlier.where(marked & earlier.latest_at_site())
    for row in range(len(earlier.site)):
        share = _share(new.value, earlier.where(np.s_[row : row + 1]), model)
        same = (new.site == earlier.site[row]) & (share >= _SAME_THING) & (share <= 1 / _SAME_THING)
        if earlier.standing[row] != Standing.VOUCHED:
            same &= (earlier.step[row] < wild_since - 1) & (new.node == earlier.node[row])
        standing[same], expected[same] = Standing.VOUCHED, earlier.expected[row]
    return new._replace(standing=standing, expected=expected)
