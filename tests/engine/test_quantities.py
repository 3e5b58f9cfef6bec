from dataclasses import replace

import numpy as np
import pytest

from benchmarks.quantities import PLANS, weighted_error
from fieldfleet.engine.events import Ruling
from fieldfleet.errors import InputError
from tests.support import FIELD, config_of, drawn, engine_of, read_at, readings, rms, robots

OXYGEN = {"mean": 8.0, "std": 1.0, "range": 400, "memory": "10m", "noise_std": 0.02}
PLACES = np.array([(50 + 100 * col, 950 - 100 * row) for row in range(10) for col in range(10)])


def two(temp=(), oxygen=(), **sections):
    quantities = {
        "temp": {"field": FIELD, **dict(temp)},
        "oxygen": {"field": OXYGEN, **dict(oxygen)},
    }
    config = config_of(field=None, quantity=quantities, **sections)
    return config.build_engine(config.build_models())


def at_step(taken, step):
    return taken.where(taken.time // 1 == step)


def test_each_map_is_that_of_a_daemon_of_its_own():
    rng, both = np.random.default_rng(0), two(oxygen={"link": False}, temp={"link": False})
    alone = {"temp": engine_of(), "oxygen": engine_of(field=OXYGEN)}
    taken = {
        "temp": read_at(PLACES[::9], 20 + 5 * drawn(PLACES[::9], 6, 400, 600, rng)),
        "oxygen": read_at(PLACES[::27], 8 + drawn(PLACES[::27], 6, 400, 600, rng)),
    }
    for step in range(6):
        now = {name: at_step(each, step) for name, each in taken.items()}
        for outcome in both.step(step, now).each:
            own = alone[outcome.quantity].step(step, now[outcome.quantity]).estimate
            assert np.array_equal(outcome.estimate.mean, own.mean)
            assert np.array_equal(outcome.estimate.std, own.std)


def test_one_named_quantity_is_planned_for_like_a_plain_field():
    config = config_of(field=None, quantity={"temp": {"field": FIELD}})
    engines = config.build_engine(config.build_models()), engine_of()
    fleet = robots((50, 50), (950, 950), (450, 50))
    named, plain = (each.step(0, readings(("b", 0.5, 250, 250, 24)), fleet) for each in engines)
    assert (named.targets, named.certificate) == (plain.targets, plain.certificate)


def test_a_ruling_on_one_probe_leaves_the_nodes_other_probe_in_its_map():
    both = {"temp": readings(("n", 0.5, 250, 250, 26)), "oxygen": readings(("n", 0.5, 250, 250, 9))}
    temp, oxygen = two().step(0, both, [Ruling(0.2, "n", False, "oxygen")]).each
    assert (temp.distrusted, oxygen.distrusted) == ([], ["n"])
    assert (temp.estimate.mean.max(), oxygen.estimate.mean.max()) == pytest.approx(
        (26, 8), abs=0.01
    )


def test_a_robot_goes_where_its_own_probe_is_needed():
    """Temperature is known in the west, and oxygen in the east."""
    west, east = PLACES[PLACES[:, 0] < 500], PLACES[PLACES[:, 0] > 500]
    taken = {"temp": read_at(west, np.full((1, 50), 20.0)), "oxygen": read_at(east, [[8.0] * 50])}
    first, second = robots((450, 450), (550, 450))
    fleet = [replace(first, quantities=("temp",)), replace(second, quantities=("oxygen",))]
    outcome = two().step(0, taken, fleet)
    where = {each.node: each.x for each in outcome.targets}
    assert 0 < outcome.certificate.lower_bound <= outcome.certificate.predicted_mse
    assert where["r0"] > 500 > where["r1"]


def test_the_certificate_is_the_weighted_sum_of_relative_errors():
    engine = two(oxygen={"weight": 3})
    outcome = engine.step(0, {}, robots((50, 50), (950, 950)))
    sites = [each.pixel for each in outcome.targets]
    apart = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)
    total = 0
    for field, weight in ((FIELD, 1), (OXYGEN, 3)):
        prior, noise = np.exp(-apart / field["range"]), (field["noise_std"] / field["std"]) ** 2
        among = prior[np.ix_(sites, sites)] + noise * np.eye(2)
        total += weight * np.trace(prior - prior[:, sites] @ np.linalg.solve(among, prior[sites]))
    certificate = outcome.certificate
    assert certificate.predicted_mse == pytest.approx(total, rel=1e-6)
    assert 0.5 * total < certificate.lower_bound <= certificate.predicted_mse


def run_linked(correlation, **oxygen):
    """Temperature at 50 places and oxygen at 5 of them, which change from step to step."""
    rng, engine = np.random.default_rng(1), two(oxygen=oxygen)
    lead, own = (drawn(PLACES, 40, 400, 5, rng) for _ in range(2))
    truth = 8 + correlation * lead + np.sqrt(1 - correlation**2) * own
    errors, held, linked = [], [], 0
    for step in range(40):
        read, time = rng.permutation(100)[:50], [step + 0.5]
        taken = {
            "temp": read_at(PLACES[read], [20 + 5 * lead[step, read]], times=time),
            "oxygen": read_at(PLACES[read[:5]], [truth[step, read[:5]]], times=time),
        }
        outcome = engine.step(step, taken).each[1]
        if step >= 15:
            low, high = outcome.estimate.interval()
            errors.append(outcome.estimate.mean - truth[step])
            held.append((low <= truth[step]) & (truth[step] <= high))
            linked += outcome.link is not None
    return rms(errors), np.mean(held), linked


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setitem(FIELD, "memory", 5)
    monkeypatch.setitem(OXYGEN, "memory", 5)


def test_many_readings_of_one_quantity_sharpen_the_map_of_another(brief):
    (linked, held, steps), (alone, _, none) = run_linked(-0.95), run_linked(-0.95, link=False)
    assert (steps, none) == (25, 0)
    assert linked < 0.8 * alone
    assert 0.87 < held < 0.97


def test_unrelated_quantities_are_not_linked(brief):
    assert run_linked(0.0)[2] == 0


@pytest.mark.slow
def test_the_joint_plan_beats_either_alone_and_a_split_fleet():
    joint, *others = (np.mean([weighted_error(plan, s, 25) for s in range(2)]) for plan in PLANS)
    assert joint < min(others)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"threshold": {"limit": 3}}, r"move it to \[quantity.temp.threshold\]"),
        ({"quantity": {"a/b": {}}}, "must be a letter"),
        ({"quantity": {"a": {}, "A": {}}}, "capitals"),
        ({"quantity": {"a": {"weight": 0}}}, "nothing to plan for"),
        ({"watch": [{"name": "w", "x": 1, "y": 1, "quantity": "ph"}]}, r"add \[quantity.ph\]"),
    ],
)
def test_an_unclear_config_is_refused(sections, cause):
    with pytest.raises(InputError, match=cause):
        config_of(**{"field": None, "quantity": {"temp": {}}} | sections)
