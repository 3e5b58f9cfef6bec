"""A field of several layers, in every kind of belief."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.paper_terms import describe_snapshots
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.model.covariates import Covariate
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import drawn_from
from fieldfleet_sim.world import World
from tests.support import (
    NOTHING,
    cli,
    config_of,
    engine_of,
    model_of,
    readings,
    rms,
    write_config,
    write_polygon,
)

STILL = [
    {"std": 3, "range": 150, "memory": "inf"},
    {"std": 4, "kernel": "uniform", "memory": 30},
    {"std": 2, "range": 900, "memory": 100, "period": 7},
]
MOVING = {"std": 2, "range": 300, "memory": 20, "wind": [-50, 0]}
WEATHER = {"memory": 6, "range": 300, "wind": [70, 30]}
KINDS = {
    "dense": {"kind": "dense"},
    "low rank": {"kind": "low_rank", "rank": 200},
    "dense tiles": {"kind": "tiled", "tile": 7, "overlap": 5, "patterns": 500},
    "low-rank tiles": {"kind": "tiled", "tile": 7, "overlap": 5, "rank": 150, "patterns": 500},
}


def prior(model, **settings):
    return Sizing.of(model, BeliefSettings(**settings)).prior(model, -1)


def played(model, steps=20, count=12, **settings):
    belief, rng = prior(model, **settings), np.random.default_rng(0)
    for _, frame in zip(range(steps), drawn_from(model, np.random.default_rng(1)), strict=False):
        sites = rng.integers(model.grid.sites, size=count)
        belief = belief.predict().update(
            Observations.merged(sites, rng.normal(frame[sites], 0.3), 0.09)
        )
        yield belief, frame


def space_time(points, forecast, first, second):
    """The covariance of `with_forecast` between (step, site) pairs, written out."""
    (t, here), (u, there) = first, second
    distance, lag = cdist(points[here], points[there]), np.abs(t[:, None] - u)
    return (
        25 * np.exp(-distance / 400 - lag / 6)
        + 9 * np.exp(-distance / 150)
        + 16 * np.exp(-lag / 30)
        + 4 * np.exp(-distance / 900 - lag / 100) * np.cos(2 * np.pi * lag / 7)
        + 0.25 * np.outer(forecast[t, here], forecast[u, there])
    )


def with_forecast():
    forecast = np.random.default_rng(5).normal(size=(40, 36))
    slope = {
        "covariate": "f",
        "centre": 0,
        "coefficient": 2,
        "std": 0.5,
        "kernel": "uniform",
        "memory": "inf",
    }
    config = config_of(6, field={"memory": 6, "layer": [*STILL, slope]})
    known = {"f": Covariate("f", forecast, np.arange(40) + 0.5)}
    return config.field.build(config.build_grid(), 1.0, None, known), forecast


@pytest.mark.parametrize("start", [prior, DenseBelief.prior], ids=["patterns", "full size"])
def test_the_map_and_its_forecast_are_those_of_one_direct_solve(start):
    (model, forecast), rng = with_forecast(), np.random.default_rng(0)
    steps = np.repeat([0, 1, 2, 7, 8, 20], 5)
    sites, values = rng.integers(36, size=30), rng.normal(20, 6, 30)
    belief, points = start(model), model.grid.site_points
    for step in np.unique(steps):
        belief = belief.predict(step - belief.step)
        for part in np.array_split(np.flatnonzero(steps == step), 2):
            belief = belief.update(Observations.merged(sites[part], values[part], 0.1))
    among = space_time(points, forecast, (steps, sites), (steps, sites)) + 0.1 * np.eye(30)
    for ahead in (0, 3):
        wanted, later = (np.full(36, 20 + ahead), np.arange(36)), belief.predict(ahead)
        reach = space_time(points, forecast, wanted, (steps, sites))
        weights = np.linalg.solve(among, reach.T).T
        mean = 20 + 2 * forecast[20 + ahead] + weights @ (values - 20 - 2 * forecast[steps, sites])
        covariance = space_time(points, forecast, wanted, wanted) - weights @ reach.T
        assert later.mean() == pytest.approx(mean, abs=1e-8)
        assert later.variance() == pytest.approx(covariance.diagonal(), abs=1e-8)
        assert later.covariance(wanted[1][::5], wanted[1]) == pytest.approx(
            covariance[::5], abs=1e-8
        )


def test_snapshots_are_planned_on_the_true_covariance_over_time():
    model, forecast = with_forecast()
    every = np.repeat(np.arange(3), 36), np.tile(np.arange(36), 3)
    found = describe_snapshots(prior(model).predict(), np.arange(36), np.ones(36), 3)
    assert found.among == pytest.approx(space_time(model.grid.site_points, forecast, every, every))


def test_once_a_forecast_runs_out_what_it_explained_joins_the_error_bars():
    model, forecast = with_forecast()
    inside, beyond = (prior(model).predict(steps).variance().mean() for steps in (30, 60))
    assert inside == pytest.approx(54 + 0.25 * np.mean(forecast[29] ** 2))
    assert beyond == pytest.approx(54 + 4.25 * forecast.var(), rel=0.01)


def test_patterns_beside_moving_layers_and_a_stationary_part_are_exact():
    model = model_of(8, **WEATHER, layer=[*STILL, MOVING], stationary={"std": 1, "range": 100})
    full, layered, rng = DenseBelief.prior(model), prior(model), np.random.default_rng(0)
    for step in range(12):
        seen = Observations.merged(rng.integers(64, size=6), rng.normal(20, 5, 6), 0.1)
        gap, wind = 1 + 40 * (step == 6), (0, -60) if step > 8 else None
        full, layered = (each.predict(gap, wind).update(seen) for each in (full, layered))
    assert layered.mean() == pytest.approx(full.mean(), abs=1e-8)
    assert layered.variance() == pytest.approx(full.variance(), abs=1e-8)


def test_each_layer_goes_with_its_own_wind():
    field = {"std": 1, "range": 100, "memory": "inf", "wind": [100, 0]}
    model = model_of(11, **field, layer=[field | {"wind": [0, 100]}])
    belief = prior(model).predict().update(Observations.merged([60], [30], [1e-6])).predict(3)
    image = model.grid.image(belief.mean())
    assert (image[5, 8], image[2, 5]) == pytest.approx((25, 25), abs=0.2)
    assert image[5, 5] < 21


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_belief_holds_layers(kind):
    model = model_of(14, **WEATHER, layer=[*STILL, MOVING])
    exact, own = list(played(model, kind="dense")), list(played(model, **KINDS[kind]))
    errors = [rms([belief.mean() - frame for belief, frame in run]) for run in (own, exact)]
    assert errors[0] <= 1.05 * errors[1]
    belief, some = own[-1][0], np.arange(0, 196, 5)
    assert belief.variance().mean() == pytest.approx(exact[-1][0].variance().mean(), rel=0.12)
    assert belief.covariance(some, some).diagonal() == pytest.approx(
        belief.variance()[some], abs=5e-3
    )
    restored = prior(model, **KINDS[kind]).restore(belief.step, belief.save())
    for one, other in ((restored, belief), (restored.predict(), belief.predict())):
        assert one.mean() == pytest.approx(other.mean(), abs=1e-9)
        assert one.variance() == pytest.approx(other.variance(), abs=1e-9)
    # All else is forgotten, and what lasts is not.
    far, exact_far = belief.predict(10**6), exact[-1][0].predict(10**6)
    assert np.corrcoef(far.mean(), exact_far.mean())[0, 1] > 0.9
    assert 49 < far.variance().min() < far.variance().max() < 58


def test_too_few_patterns_cost_a_little_accuracy_and_no_honesty():
    model = model_of(14, memory=6, std=2, layer=STILL)
    exact, few = (list(played(model, 50, patterns=budget))[10:] for budget in (1000, 120))
    assert few[-1][0].before.patterns.size <= 120
    errors = [np.array([belief.mean() - frame for belief, frame in run]) for run in (exact, few)]
    assert rms(errors[1]) < 1.25 * rms(errors[0])
    held = np.abs(errors[1]) < 1.645 * np.sqrt([belief.variance() for belief, _ in few])
    assert 0.87 < held.mean() < 0.96


def test_single_precision_stays_sound_beside_parked_and_exact_sensors():
    model = model_of(33, memory=4, kernel="matern", layer=STILL)
    sites, belief, scores = np.arange(7, 1089, 53), prior(model), []
    for _, frame in zip(range(60), drawn_from(model, np.random.default_rng(0)), strict=False):
        belief = belief.predict().update(Observations.merged(sites, frame[sites], 0))
        scores.append((belief.mean() - frame) / np.sqrt(belief.variance()))
    assert belief.before.patterns.dtype == np.float32
    assert rms(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["dense", "low rank", "dense tiles"])
def test_robots_that_travel_plan_on_layers(kind):
    errors = []
    for planner in ("default", "random_walk"):
        field = {"memory": 20, "std": 2, "range": 300, "wind": [20, 0], "layer": STILL}
        engine = engine_of(12, field=field, belief=KINDS[kind], planning={"planner": planner})
        fleet = SimSettings(robots=3, buses=0, buoys=0, fixed=0, speed=200)
        errors.append(fast.run(World(engine.model, fleet), engine, 16).claimed_rmse)
    assert errors[0] < 0.95 * errors[1]


def test_a_late_reading_gives_the_map_of_a_punctual_one():
    rng = np.random.default_rng(0)
    rows = [
        (f"n{n}", step + 0.5, *rng.uniform(0, 800, 2), rng.normal(20, 3))
        for step in range(8)
        for n in range(3)
    ]
    punctual, late = (engine_of(8, field=WEATHER | {"layer": STILL}) for _ in range(2))
    for step in range(8):
        punctual.catch_up(step, readings(*rows[3 * step : 3 * step + 3]))
        late.catch_up(step, readings(*rows[3 * step + (step == 1) : 3 * step + 3]))
    one, other = punctual.step(8, NOTHING).estimate, late.step(8, readings(rows[3])).estimate
    assert (one.mean == other.mean).all()
    assert (one.std == other.std).all()


@pytest.mark.parametrize("kind", KINDS)
def test_no_layer_reaches_the_other_arm_of_a_lake(tmp_path, kind):
    lake = write_polygon(
        tmp_path / "a.json",
        [
            [0, 0],
            [2000, 0],
            [2000, 500],
            [200, 500],
            [200, 600],
            [2000, 600],
            [2000, 1100],
            [0, 1100],
            [0, 0],
        ],
    )
    means = {}
    for distance in ("within", "straight"):
        field = {"distance": distance, "layer": [{"std": 5, "range": 300, "memory": "inf"}]}
        engine = engine_of(area={"bounds": None, "polygon": lake}, field=field, belief=KINDS[kind])
        estimate = engine.catch_up(0, readings(("a", 0.5, 1850, 450, 30.0))).predict(2).estimate()
        means[distance] = estimate.mean[engine.model.grid.site_at([1850, 1850], [250, 650])]
    assert means["straight"] == pytest.approx([25.6, 25.6], abs=0.3)
    assert means["within"][0] > 25
    assert means["within"][1] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ({"layer": [{"std": 1, "range": 100}]}, "add memory"),
        ({"layer": [STILL[2] | {"wind": [1, 0]}]}, "stays in place"),
        ({"layer": [STILL[2] | {"period": 1}]}, "under two steps"),
        ({"layer": [STILL[0] | {"name": "a"}] * 2}, "'a' is taken"),
        ({"layer": [STILL[1] | {"covariate": "depth"}]}, "no [[covariate]] is named 'depth'"),
        ({"layer": [STILL[1]] * 33}, "at most 32"),
        ({"range_across": 100}, "go together"),
        ({"transform": "log"}, "add transform_offset"),
    ],
)
def test_a_bad_layer_is_explained(tmp_path, field, words):
    assert words in cli("check", "-c", write_config(tmp_path, field=field)).error
