"""One contract for every belief, and the large ones against the exact one."""

import numpy as np
import pytest

from fieldfleet.errors import InputError
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import drawn_from
from fieldfleet_sim.world import World
from tests.support import (
    box,
    cli,
    config_of,
    engine_of,
    model_of,
    readings,
    write_config,
    write_polygon,
)

KINDS = {
    "dense": {"kind": "dense"},
    "low rank": {"kind": "low_rank", "rank": 200},
    "dense tiles": {"kind": "tiled", "tile": 8, "overlap": 6},
    "low-rank tiles": {"kind": "tiled", "tile": 8, "overlap": 6, "rank": 150},
}
WINDY = {"memory": 10, "range": 300, "wind": [[70, 30], [-20, 110]], "diffusion": 500}

every_kind = pytest.mark.parametrize("kind", KINDS)


def prior(model, settings):
    return Sizing.of(model, BeliefSettings(**settings)).prior(model, -1)


def played(model, settings, count=15, steps=25, noise=0.3):
    belief, rng = prior(model, settings), np.random.default_rng(0)
    for _, frame in zip(range(steps), drawn_from(model, np.random.default_rng(1)), strict=False):
        sites = rng.integers(model.grid.sites, size=count)
        belief = belief.predict().update(
            Observations.merged(sites, rng.normal(frame[sites], noise), noise**2)
        )
        yield belief, frame


@every_kind
def test_a_belief_is_a_value_and_agrees_with_itself(kind):
    *_, (belief, _) = played(model_of(16, **WINDY), KINDS[kind], steps=4)
    mean, variance, some = belief.mean(), belief.variance().copy(), np.arange(0, 256, 5)
    after = belief.update(Observations.merged([37], [33], [1e-6]))
    assert (after.mean()[37], after.variance()[37]) == pytest.approx((33, 0), abs=0.02)
    assert (after.variance() <= variance + 1e-9).all()
    assert belief.predict(10**7).variance() == pytest.approx(25)
    assert belief.predict(3).mean() == pytest.approx(belief.predict().predict(2).mean(), abs=1e-4)
    assert (belief.mean() == mean).all()
    assert (belief.variance() == variance).all()
    block = belief.covariance(some, some)
    assert block.diagonal() == pytest.approx(variance[some], abs=1e-3)
    assert np.linalg.eigvalsh(block).min() > -1e-3
    restored = prior(belief.model, KINDS[kind]).restore(belief.step, belief.save())
    assert restored.predict().mean() == pytest.approx(belief.predict().mean(), abs=1e-9)
    assert restored.predict().variance() == pytest.approx(belief.predict().variance(), abs=1e-9)


@pytest.mark.parametrize("kind", list(KINDS)[1:])
@pytest.mark.parametrize("case", ["windy lake", "smooth", "on Earth"])
def test_the_large_beliefs_map_nearly_as_well_as_the_exact_one(tmp_path, kind, case):
    lake = write_polygon(tmp_path / "a.json", box(0, 0, 2400, 1600), box(900, 600, 1300, 900))
    area, field = {
        "windy lake": ({"bounds": None, "polygon": lake}, WINDY),
        "smooth": (
            {},
            {"memory": 50, "range": 500, "wind": [40, 0], "kernel": "matern", "smoothness": 2.5},
        ),
        "on Earth": (
            {"crs": "EPSG:4326", "bounds": [5, 52, 5.03, 52.015]},
            {"memory": 8, "range": 300},
        ),
    }[case]
    model = config_of(20, area=area, field=field).build_model()
    exact, other = (
        np.array([(b.mean() - f, b.variance()) for b, f in played(model, KINDS[k])])
        for k in ("dense", kind)
    )
    assert np.std(other[:, 0]) <= (1.02 if kind == "low rank" else 1.05) * np.std(exact[:, 0])
    assert other[:, 1].mean() == pytest.approx(exact[:, 1].mean(), rel=0.12)


def test_cutting_the_rank_overstates_the_variance_and_never_understates_it():
    model = model_of(12, memory=30)
    for (exact, _), (cut, _) in zip(
        played(model, KINDS["dense"]), played(model, {"kind": "low_rank", "rank": 20}), strict=True
    ):
        assert (cut.variance() >= exact.variance() - 1e-3).all()
    assert cut.variance().mean() > 1.2 * exact.variance().mean()


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_low_rank_border_stays_sound_under_noiseless_readings(smoothness):
    model = model_of(
        16, memory="1h", range=900, wind=[35, -10], kernel="matern", smoothness=smoothness
    )
    scores = [
        np.mean((b.mean() - f) ** 2 / b.variance())
        for b, f in played(model, {"kind": "low_rank", "rank": 100}, 8, 300, 1e-3)
    ]
    assert np.mean(scores) < 1.5


def test_tiles_leave_no_seams():
    model, settings = (
        model_of(24, memory=10, range=500, kernel="matern"),
        {"kind": "tiled", "tile": 12, "overlap": 6},
    )
    (*_, (exact, _)), (*_, (tiles, _)) = (
        played(model, KINDS["dense"], 30),
        played(model, settings, 30),
    )
    jumps = np.abs(np.diff(model.grid.image(tiles.mean() - exact.mean()), axis=1))
    assert jumps.max() < 0.2 * np.abs(np.diff(model.grid.image(exact.mean()), axis=1)).mean()


def test_tiles_hold_a_stationary_part_and_a_wind_that_varies():
    swirl = np.stack(np.meshgrid(np.linspace(-60, 60, 16), np.linspace(-60, 60, 16))[::-1], axis=-1)
    model = model_of(16, memory=10, range=300, wind=swirl, stationary={"std": 2, "range": 150})
    (*_, (exact, _)), (*_, (tiles, _)) = (
        played(model, KINDS["dense"]),
        played(model, KINDS["dense tiles"]),
    )
    assert np.std(tiles.mean() - exact.mean()) < 0.1 * np.sqrt(exact.variance().mean())
    with pytest.raises(InputError, match="cannot use the low_rank belief"):
        prior(model, KINDS["low rank"])


@pytest.mark.parametrize("kind", ["low rank", "dense tiles"])
def test_travel_late_readings_and_learning_work_on_the_large_beliefs(kind):
    engine = engine_of(16, field=WINDY, belief=KINDS[kind])
    fleet = SimSettings(robots=3, speed=300, delay_steps=2)
    score = fast.run(World(engine.model, fleet), engine, 15)
    assert score.rmse < 0.9 * score.prior_rmse
    blank = engine_of(16, field=None, belief=KINDS[kind])
    assert blank.step(0, readings(("a", 0.5, 50, 50, 7.0))).estimate.mean == pytest.approx(7)


@pytest.mark.parametrize(
    ("side", "sections", "kind"),
    [
        (50, {}, "dense"),
        (1000, {}, "low_rank"),
        (500, {"belief": {"readings_per_step": 10_000}}, "tiled"),
        (80, {"field": {"kernel": "squared_exponential"}}, "tiled"),
        (80, {"field": {"stationary": {"std": 1, "range": 100}}}, "tiled"),
    ],
)
def test_check_says_which_belief_and_why(tmp_path, side, sections, kind):
    result = cli("check", "-c", write_config(tmp_path, side, **sections), "--json").json
    assert (result["belief"], bool(result["belief_reason"])) == (kind, True)


def test_recycled_memory_is_never_that_of_a_view_still_in_use():
    first = empty_square(1100)
    first.fill(1)
    row, address = first[3], first.ctypes.data
    del first
    (second := empty_square(1100)).fill(2)
    assert (row == 1).all()
    del row
    assert empty_square(1100).ctypes.data == address != second.ctypes.data


@pytest.mark.parametrize("layers", [[], [{"std": 1, "range": 300, "memory": "inf"}]])
@pytest.mark.parametrize("kind", KINDS)
def test_a_belief_saved_before_any_reading_goes_on_as_if_it_had_not_been(kind, layers):
    model = model_of(24, memory=60, wind=[24, 6], layer=layers)
    unbroken = prior(model, KINDS[kind]).predict()
    stored = {name: np.array(each) for name, each in unbroken.save().items()}
    restored = prior(model, KINDS[kind]).restore(unbroken.step, stored)
    assert restored.predict(30).variance() == pytest.approx(
        unbroken.predict(30).variance(), abs=1e-9
    )
