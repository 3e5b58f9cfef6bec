"""Planned surveys beside lawnmowers, by the real error of a kriged map of fields not yet seen."""

from functools import cache

import numpy as np
import shapely
from shapely import affinity

from benchmarks.table import Row, config_from, data, in_parallel
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.learning.fitting import fit_history
from fieldfleet.learning.history import History
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import Reading, Readings
from fieldfleet.service.surveys import Request, plan_survey

SPEED, DURATION, PIXEL, NOISE = 1.5, 2400, 25, 0.1
LAKE = affinity.scale(shapely.Point(500, 350).buffer(500), 1, 0.7) - shapely.Point(580, 380).buffer(
    110
)
FIELD = {"std": 1, "range": 200, "memory": "inf", "noise_std": NOISE}
DOCKS = [(15, 350), (500, 12), (850, 590)]
ZONES = [(800, 270), (300, 480), (400, 150)]
TRAIN = 496
CASES = {
    "Nothing known": False,
    "A zone of 9% of the lake, ten times as important": True,
    "An earlier survey of the western half": True,
    "A model fitted to a history: ERA5's frames, laid on the lake": True,
}


def lake():
    return Grid.from_polygon(LAKE, PIXEL)


@cache
def real_history():
    """Each of ERA5's pixels stands for one of the lake's."""
    recorded, grid = read_grid_file(data("grids/era5_t2m_uk_201903.nc")).history, lake()
    frames = recorded.frames[:, recorded.grid.site_at_index(*grid.site_rows_cols)]
    return History(grid, frames, recorded.first_step, recorded.step_seconds)


def sites_along(routes, grid):
    lines = map(shapely.LineString, routes)
    points = [e.interpolate(np.arange(PIXEL / 2, e.length, PIXEL)) for e in lines]
    sites = grid.site_at(*shapely.get_coordinates(np.concatenate(points)).T)
    return sites[sites != OUTSIDE]


def real_error(covariance, truths, sites, importance, rng):
    """Of plain kriging. `truths` are departures from the model's mean."""
    seen = rng.normal(truths[:, sites], NOISE)
    among = covariance[np.ix_(sites, sites)] + NOISE**2 * np.eye(len(sites))
    errors = np.linalg.solve(among, seen.T).T @ covariance[sites] - truths
    return float(np.sqrt(np.average((errors**2).mean(axis=0), weights=importance)))


def ratio(case, seed, fitted=None):
    """The planned survey's real error, and then its claimed one, over the lawnmower's."""
    rng, grid, earlier = np.random.default_rng(seed), lake(), np.zeros(0, int)
    zones = [dict(zip("xy", ZONES[seed], strict=True), radius=120, importance=10)]
    config = config_from(
        field=FIELD, travel={"clearance": 6}, planning={"zones": zones if "zone" in case else []}
    )
    model = fitted or config.build_model(grid)
    everywhere = np.arange(grid.sites)
    covariance = model.prior_block(everywhere, everywhere)
    if fitted:
        history = real_history()
        means = [model.mean_at(history.first_step + n) for n in range(len(history.frames))]
        truths = (history.frames - means)[TRAIN:]
    else:
        truths = rng.normal(size=(400, grid.sites)) @ np.linalg.cholesky(covariance).T
    engine = config.build_engine(model)
    if "earlier" in case:
        rows, cols = grid.site_rows_cols
        earlier = np.flatnonzero((cols < grid.cols / 2) & (rows % 3 == 1))
        places = zip(*grid.centres(grid.pixel_of_site[earlier]), strict=True)
        engine.catch_up(0, Readings.of([Reading("old", 0.5, x, y, 0.0) for x, y in places]))
    known = engine.tracker.current
    found = plan_survey(config, known, Request(SPEED, DURATION, start=DOCKS[seed], seed=seed))
    ours, theirs = (
        real_error(
            covariance, truths, np.r_[earlier, sites_along(e.routes, grid)], found.importance, rng
        )
        for e in (found.planned, found.lawnmower)
    )
    return ours / theirs, found.planned.rmse / found.lawnmower.rmse


def run():
    fitted = fit_history(real_history().part(0, TRAIN), NOISE, 30).model
    for case, gains in CASES.items():
        jobs = [(case, seed, fitted if "ERA5" in case else None) for seed in range(len(DOCKS))]
        real, claimed = np.transpose(in_parallel(ratio, jobs))
        limit = 0.85 if gains else 1
        yield Row(
            case,
            f"RMSE {real.mean():.2f} × a lawnmower's ({real.min():.2f} to {real.max():.2f}); "
            f"{claimed.mean():.2f} × was claimed",
            f"≤ {limit} ×",
            real.mean() <= limit,
        )
