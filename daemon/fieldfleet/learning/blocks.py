"""Groups of samples, each small enough for an exact likelihood.

A block is the samples nearest one place, in some of the steps. Some are wide and brief, to show
weather. Some are narrow and span the record, to show what lasts.
"""

import math

import numpy as np

from fieldfleet.arrays import Floats, Ints

SIZE = 144
_REUSE = 3  # a small record's samples each go into about this many blocks
_BURST = 3  # steps taken in a row, so that a block over a long time still shows short lags


def choose_blocks(step: Ints, site: Ints, metres: Floats, count: int) -> Ints:
    """(blocks, size) indices. Steps count by rank, so a gap between campaigns costs nothing."""
    total, rng = len(step), np.random.default_rng(0)
    if total <= SIZE:
        return np.arange(total)[None]
    rank = np.unique(step, return_inverse=True)[1]
    steps = int(rank.max()) + 1
    per_step, blocks = total / steps, []
    count = min(count, math.ceil(_REUSE * total / SIZE))
    # Evenly over the shapes, which chance alone would not do in so few blocks.
    widths = (rng.permutation(count) + rng.random(count)) / count
    for index, width in enumerate(widths):
        anchor = rng.integers(total)
        in_each_step = 2 * (min(per_step, SIZE / 2) / 2) ** width
        wanted = min(math.ceil(SIZE / in_each_step), steps)
        pool = _thinned(
            _in_steps(rank, rank[anchor], wanted, index % 3, rng),
            site,
            in_each_step * wanted,
            wanted,
            rng,
        )
        if len(pool) < SIZE:
            pool = np.argsort(np.abs(rank - rank[anchor]), kind="stable")[: 2 * SIZE]
        distance = ((metres[pool] - metres[anchor]) ** 2).sum(axis=1)
        blocks.append(pool[np.lexsort((rng.random(len(pool)), distance))[:SIZE]])
    return np.array(blocks)


def _in_steps(rank: Ints, around: int, wanted: int, reach: int, rng: np.random.Generator) -> Ints:
    """The samples of some steps: in a row (`reach` 0), over part of the record (1) or all (2)."""
    steps = int(rank.max()) + 1
    window = round(wanted * (steps / wanted) ** (reach / 2))
    first = int(np.clip(around - window // 2, 0, steps - window))
    bursts = math.ceil(window / _BURST)
    # A fleet that roams returns to a place seldom, so it needs more steps than a fixed one.
    taken = min(math.ceil(wanted / _BURST), bursts)
    chosen = np.zeros(steps + _BURST, bool)
    starts = first + _BURST * rng.choice(bursts, taken, replace=False)
    chosen[starts[:, None] + np.arange(_BURST)] = True
    return np.flatnonzero(chosen[rank])


def _thinned(pool: Ints, site: Ints, size: float, steps: int, rng: np.random.Generator) -> Ints:
    """Of some of the sites, so that a block of a dense record can reach far."""
    share = min(1.0, 1.2 * size / max(len(pool), 1)) ** rng.random()
    return np.asarray(pool[rng.random(site.max() + 1)[site[pool]] < share])
