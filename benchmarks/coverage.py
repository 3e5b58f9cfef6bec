"""δ-dense coverage, and letting sensors sleep."""

from functools import partial

import numpy as np
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist

from benchmarks.table import Row, config_from, data, timed
from fieldfleet.coverage.monitor import CoverageMonitor
from fieldfleet.files.tables import read_table
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.projection import Projection
from fieldfleet.planning.sparse_kriging import KrigingProblem, variance_curve
from fieldfleet_sim import fast
from fieldfleet_sim.papers import load_scenario
from fieldfleet_sim.papers.sampling import exhaustive_variance, kriging_problem
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World

FIELD = {"std": 1, "range": 400, "memory": "1h", "noise_std": 0.1}


def buses(obey, count=200, steps=300):
    """Readings sent, cells ever sampled, and the mean share of cells with a recent reading."""
    area, coverage = {"bounds": [0, 0, 2000, 2000], "pixel": 100}, {"delta": 200, "window": 60}
    config = config_from(area=area, field=FIELD, coverage=coverage)
    model = config.build_model()
    fleet = SimSettings(robots=0, buses=count, buoys=0, fixed=0, obey_wanted=obey)
    covered = []
    for turn in fast.turns(World(model, fleet), config.build_engine(model), steps):
        verdict = turn.outcome.coverage.coverage
        covered.append(1 - verdict.empty_cells / verdict.cells)
    return turn.score.readings, set(np.flatnonzero(np.isfinite(verdict.ages))), np.mean(covered)


def sparse_excess(seed, polish):
    """The worst excess over the exhaustive best, for 1 to 5 of the paper's 33 sensors."""
    problem, _ = kriging_problem(dict(load_scenario("liu2014-4").cases())["one point"], seed)
    curve = variance_curve(problem, most=5, polish=polish)
    return max(
        problem.variances(on).sum() / exhaustive_variance(problem, n) - 1 for n, on in curve.items()
    )


def taxi_seconds(copies):
    area = {"crs": "EPSG:4326", "bounds": [116.2, 39.75, 116.55, 40.05], "pixel": 1000}
    config = config_from(area=area, field=FIELD, coverage={"delta": 500, "basis": "polynomial:3"})
    model = config.build_model()
    taxis = read_table(data("mobile/beijing_taxi_2008-02-02.csv"), values=False).within(model.grid)
    time, x, y = (np.tile(column, copies) for column in taxis.readings[1:4])
    monitor = CoverageMonitor(model, config.coverage)

    def feed():
        for part in np.array_split(np.arange(len(time)), 10 * copies):
            monitor.record(time[part], x[part], y[part], x[part])
            monitor.check(float(np.median(time[:1000])))

    return timed(feed, 3)[0] / len(time)


def german_stations():
    """(days, stations) PM10, and the stations' positions in metres."""
    readings = read_table(data("stations/germany_pm10_2005.csv")).readings
    _, day = np.unique(readings.time, return_inverse=True)
    _, first, station = np.unique(readings.node, return_index=True, return_inverse=True)
    values = np.full((day.max() + 1, len(first)), np.nan)
    values[day, station] = readings.value
    return values, Projection("EPSG:4326").points(readings.x[first], readings.y[first])


def _kernel(values, points):
    pairs = np.triu_indices(len(points), 1)
    squares = (values[:, pairs[0]] - values[:, pairs[1]]) ** 2 / 2
    known = np.isfinite(squares).sum(axis=0) > 30
    distance, semivariance = cdist(points, points)[pairs][known], np.nanmean(squares[:, known], 0)

    def variogram(d, nugget, sill, length):
        return nugget + sill * (1 - np.exp(-d / length))

    fit = curve_fit(variogram, distance, semivariance, (10, 50, 3e5), distance, bounds=(0.1, 3e6))[
        0
    ]
    return Kernel(fit[1], fit[2]), fit[0]


def sleeping_errors(shares):
    """RMSE in July to December at left-out stations, in five folds; fitted on January to June."""
    values, points = german_stations()
    rng, errors = np.random.default_rng(0), {}
    for out in np.array_split(rng.permutation(len(points)), 5):
        rest = np.setdiff1d(np.arange(len(points)), out)
        kernel, nugget = _kernel(values[:181, rest], points[rest])
        among = kernel.between(points[rest], points[rest]) + nugget * np.eye(len(rest))
        reach = kernel.between(points[rest], points[out])
        problem = KrigingProblem(among, reach, np.full(len(out), kernel.variance))
        counts = {share: round(share * len(rest)) for share in shares}
        curve = variance_curve(problem, most=max(c for c in counts.values() if c < len(rest)))
        # Each left-out station's nearest first, then each one's second nearest, and so on.
        ranked = np.argsort(cdist(points[rest], points[out]), axis=0).ravel()
        nearest = np.array(list(dict.fromkeys(ranked)))
        for share, count in counts.items():
            choices = [("sparse", curve.get(count, nearest)), ("nearest", nearest[:count])]
            choices += [("random", rng.permutation(len(rest))[:count]) for _ in range(10)]
            for name, awake in choices:
                for day in values[181:]:
                    heard = awake[np.isfinite(day[rest][awake])]
                    if len(heard):
                        miss = day[rest][heard] @ problem.weights(heard) - day[out]
                        errors.setdefault((share, name), []).extend(miss)
    return {key: np.sqrt(np.nanmean(np.square(each))) for key, each in errors.items()}


def run():
    small, large = map(taxi_seconds, (1, 10))
    measured = f"{small * 1e6:.2f} µs, then {large * 1e6:.2f} µs"
    yield Row(
        "Beijing taxis: time per reading, at 1× and 10×", measured, "flat", large < 1.2 * small
    )
    (sent, cells, share), (all_sent, all_cells, all_share) = buses(True), buses(False)
    yield Row(
        "200 buses that obey the wanted list",
        f"{sent / all_sent:.1%} of the readings; {len(cells)} of {len(all_cells)} cells; "
        f"{share:.1%} covered at a time, against {all_share:.1%}",
        "≤ 20%, the same cells",
        sent <= all_sent / 5 and cells == all_cells,
    )
    raw, polished = (max(map(partial(sparse_excess, polish=p), range(10))) for p in (False, True))
    yield Row(
        "Sparse kriging over the exhaustive best: 1 to 5 of 33, worst of 10 layouts",
        f"{polished:.2%} ({raw:.1%} before polishing)",
        "≤ 2%",
        polished <= 0.02,
    )
    shares = (0.1, 0.2, 0.3, 0.5, 1.0)
    errors = sleeping_errors(shares)
    for share in shares:
        measured = ", ".join(f"{n} {errors[share, n]:.2f}" for n in ("sparse", "nearest", "random"))
        yield Row(f"German PM10, {share:.0%} awake: RMSE at left-out stations, µg/m³", measured)
