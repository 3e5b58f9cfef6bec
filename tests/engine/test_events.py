"""The checks must not hide what is real."""

import numpy as np
import pytest

from fieldfleet.engine.events import ModelChange, Ruling, Status
from fieldfleet.model.readings import AT_LEAST
from fieldfleet_sim.fast import turns
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.support import NOTHING, drawn, engine_of, readings, rms

FIELD = {"memory": 10, "noise_std": 0.5}
NO_CHECKS = {"outliers": False, "faults": False, "calibrate": False}
PLACES = 150.0 + 300 * np.argwhere(np.ones((5, 5)))
MIDDLE, BEGINS, STEPS = 12, 8, 30


def ordinary(seed=0, steps=STEPS, places=PLACES):
    return 20 + 5 * drawn(places, steps, 400, 10, np.random.default_rng(seed))


def engine_with(**sections):
    return engine_of(15, **{"field": FIELD, "clock": {"late": 0}} | sections)


def row_of(step, values, places=PLACES):
    return [(f"s{n}", step + 0.5, *places[n], value) for n, value in enumerate(values)]


def play(values, places=PLACES, **sections):
    engine = engine_with(**sections)
    return [engine.step(n, readings(*row_of(n, row, places))) for n, row in enumerate(values)]


def at(outcome, place):
    return outcome.estimate.at(outcome.estimate.grid.site_at(*place))


def with_hot_spot(size=100):
    values = ordinary()
    values[BEGINS:, MIDDLE] += size
    return values


@pytest.mark.parametrize(("size", "width", "rise"), [(100, 300, 10), (250, 200, 1), (40, 900, 1)])
def test_a_plume_stays_on_the_map_with_its_alarm(size, width, rise):
    shape = size * np.exp(-((PLACES - [800, 700]) ** 2).sum(axis=1) / 2 / width**2)
    values = ordinary() + np.clip((np.arange(STEPS) - BEGINS + 1) / rise, 0, 1)[:, None] * shape
    limit = {"limit": 20 + size / 2}
    ours, plain = play(values, threshold=limit), play(values, threshold=limit, sensors=NO_CHECKS)
    assert not any(outcome.distrusted for outcome in ours)
    assert all(a.exceedance.alarm >= b.exceedance.alarm for a, b in zip(ours, plain, strict=True))
    assert ours[-1].exceedance.alarm
    assert at(ours[-1], PLACES[MIDDLE]).mean == pytest.approx(values[-1, MIDDLE], abs=3)
    event = ours[-1].events[0]
    assert (event.high, event.confirmed) == (True, True)
    assert event.peak == pytest.approx(values[-1].max(), abs=8)
    assert BEGINS <= event.since <= BEGINS + rise
    assert event.id == ours[-8].events[0].id


@pytest.mark.parametrize("nodes", [2, 3, 5])
def test_a_fleet_that_shifts_is_believed_at_once_however_far_apart(nodes):
    places = PLACES[[0, 24, 4, 20, 12][:nodes]]
    values = ordinary(places=places, steps=12)
    values[BEGINS:] += 150
    outcome = play(values, places, field=FIELD | {"range": 50})[BEGINS]
    assert (outcome.suspects, outcome.distrusted) == ([], [])
    assert at(outcome, places[0]).mean == pytest.approx(values[BEGINS, 0], rel=0.1)


def test_a_lone_high_sensor_is_suspect_and_neither_hidden_nor_spread():
    values, limit = with_hot_spot(), {"limit": 60}
    last, clean = play(values, threshold=limit)[-1], play(ordinary())[-1]
    assert (last.suspects, last.distrusted) == (["s12"], [])
    assert at(last, PLACES[MIDDLE]).interval()[1] >= values[-1, MIDDLE]
    far = np.linalg.norm(last.estimate.grid.site_points - PLACES[MIDDLE], axis=1) > 400
    assert last.estimate.mean[far] == pytest.approx(clean.estimate.mean[far], abs=0.5)
    assert last.estimate.std[far] == pytest.approx(clean.estimate.std[far], rel=0.1)
    assert (last.exceedance.alarm, last.exceedance.unconfirmed) == (True, True)
    (event,) = last.events
    assert (event.confirmed, event.since, event.nodes) == (False, BEGINS, ("s12",))


def test_doubt_and_alarm_end_when_the_sensor_reads_as_usual_again():
    values = with_hot_spot()
    values[20:] = ordinary()[20:]
    last = play(values, threshold={"limit": 60})[-1]
    assert (last.suspects, last.events, last.exceedance.alarm) == ([], [], False)


@pytest.mark.parametrize("real", [True, False], ids=["source", "fault"])
@pytest.mark.slow
def test_a_robot_goes_to_the_very_place_and_settles_it(real):
    places = PLACES + np.array([30, -40])
    engine, values, place = engine_with(threshold={"limit": 60}), with_hot_spot(), (50.0, 50.0)
    visits = 0
    for step, row in enumerate(values):
        nearest = np.linalg.norm(places - place, axis=1).argmin()
        there = np.allclose(place, places[MIDDLE])
        visits += there
        value = (values if real and there else ordinary())[step, nearest]
        taken = readings(*row_of(step, row, places), ("robot", step + 0.5, *place, value))
        outcome = engine.step(step, taken, [Status("robot", step, True, "robot", *place, 300)])
        place = outcome.targets[0].x, outcome.targets[0].y
    assert 1 <= visits <= 3
    assert outcome.suspects == []
    assert outcome.distrusted == ([] if real else ["s12"])
    assert outcome.exceedance.alarm is real
    assert [event.confirmed for event in outcome.events] == ([True] if real else [])
    assert (at(outcome, places[MIDDLE]).mean[0] > 100) == real


def test_no_robot_is_sent_to_check_a_forbidden_place():
    pixel = int(engine_with().model.grid.pixel_at(*PLACES[MIDDLE]))
    engine = engine_with(planning={"forbidden": [pixel]})
    for step, row in enumerate(with_hot_spot()[:12]):
        robot = Status("robot", step, True, "robot", 50, 50)
        outcome = engine.step(step, readings(*row_of(step, row)), [robot])
        assert outcome.targets[0].pixel != pixel
    assert outcome.suspects == ["s12"]


@pytest.mark.parametrize(("apart", "faulty"), [(5, ["s12"]), (45, [])])
def test_only_a_neighbour_on_the_same_spot_convicts_a_parked_sensor(apart, faulty):
    places = np.vstack([PLACES, PLACES[MIDDLE] + [apart, 0]])
    values = np.column_stack([with_hot_spot(), ordinary()[:, MIDDLE]])
    assert play(values, places)[-1].distrusted == faulty


def test_an_operator_has_the_last_word():
    engine, values, seen = engine_with(), with_hot_spot(), {}
    rulings = {12: True, 18: False, 24: None}
    for step, row in enumerate(values):
        said = [Ruling(step + 0.5, "s12", rulings[step])] if step in rulings else []
        seen[step] = engine.step(step, readings(*row_of(step, row)), said)
    assert seen[12].suspects == []
    assert at(seen[12], PLACES[MIDDLE]).mean == pytest.approx(values[12, MIDDLE], rel=0.05)
    assert (seen[18].concerns["s12"][0], seen[23].events) == ("declared", [])
    assert (seen[29].suspects, seen[29].distrusted) == (["s12"], [])


@pytest.mark.parametrize(
    "sensor",
    [
        lambda values: np.minimum(values, 19),
        lambda values: np.maximum(values, 21),
        lambda values: (values / 10).round() * 10,
        lambda values: np.repeat(values[::4], 4, axis=0),
    ],
    ids=["ceiling", "floor", "coarse", "cached"],
)
@pytest.mark.parametrize("share", [np.s_[:], np.s_[::6]], ids=["all", "some"])
def test_honest_oddities_are_no_faults(sensor, share):
    values = ordinary(steps=60)
    values[:, share] = sensor(values[:, share])
    assert not any(outcome.distrusted for outcome in play(values))


def test_a_nodes_stated_noise_counts_as_a_readings_would():
    by_status = engine_of().step(
        0, readings(("a", 0.5, 50, 50, 30.0)), [Status("a", 0.1, noise_std=10)]
    )
    site = by_status.estimate.grid.site_at(50, 50)
    assert by_status.estimate.mean[site] == pytest.approx(20 + 10 * 25 / 125)
    assert by_status.estimate.std[site] == pytest.approx(np.sqrt(25 * 100 / 125))


def test_error_bars_widen_at_once_where_the_field_turns_wilder_and_only_there():
    values, wild = ordinary(), PLACES[:, 0] < 500
    values[-1, wild] += 25 * np.random.default_rng(1).normal(size=wild.sum())
    last, calm = play(values)[-1], play(ordinary())[-1]
    assert at(last, (300, 600)).std > 3 * at(calm, (300, 600)).std
    assert at(last, (1200, 600)).std == pytest.approx(at(calm, (1200, 600)).std, rel=0.05)


@pytest.mark.parametrize(("samples", "kept"), [([90], False), ([90, 85], True)])
def test_one_sample_between_ordinary_ones_is_a_spike_and_two_are_not(samples, kept):
    values = [20, 21, *samples, 20, 21]
    engine = engine_of()
    engine.step(0, readings(*(("a", n / 10, 50, 50, v) for n, v in enumerate(values))))
    assert (("a", "spike") not in engine.tracker.current.left_out) == kept


@pytest.mark.parametrize("wild", [65535, 5000, -1e12])
@pytest.mark.parametrize("step", [0, 3])
def test_one_wild_value_does_not_wreck_the_first_maps(wild, step):
    values = ordinary(steps=6)
    values[step, 3] = wild
    for outcome in play(values, field=None):
        assert 0 < outcome.estimate.mean.min() < outcome.estimate.mean.max() < 40


def test_there_is_no_estimate_before_a_reading():
    outcome = engine_with(field=None, threshold={"limit": 1}).step(0, NOTHING)
    assert (outcome.published.is_blank, outcome.exceedance) == (True, None)


def test_the_same_readings_give_the_same_doubts_when_they_come_late():
    values, engine = with_hot_spot()[:14], engine_with(clock={"late": 5})
    for step in range(0, 14, 2):
        rows = row_of(step, values[step]) + row_of(step + 1, values[step + 1])
        engine.step(step, readings(*rows[:20]))
        late = engine.step(step + 1, readings(*rows[:19:-1]))
    on_time = play(values)[-1]
    assert late.events == on_time.events
    assert late.estimate.std == pytest.approx(on_time.estimate.std)


@pytest.mark.parametrize("truth", ["release", "front", "source", "saturation", "dry_spell"])
@pytest.mark.slow
def test_the_simulators_events_convict_nobody(truth):
    engine = engine_with()
    fleet = SimSettings(truth=truth, robots=1, buses=3, buoys=0, fixed=12, event_step=8)
    world = World(engine.model, fleet)
    played = list(turns(world, engine, 30))
    assert not any(turn.outcome.distrusted for turn in played)
    assert rms(played[-1].outcome.estimate.mean - world.frame) < rms(20 - world.frame)
    assert any(event.confirmed for turn in played for event in turn.outcome.events) == (
        truth != "saturation"
    )


@pytest.mark.parametrize("twin", ["censored", "clipped", "frozen"])
def test_a_twin_that_cannot_read_the_event_does_not_deny_it(twin):
    engine, values = engine_with(threshold={"limit": 60}), with_hot_spot()
    for step, row in enumerate(values):
        value, side = 20.5 if twin == "frozen" else min(row[MIDDLE], 45), None
        if twin == "censored" and row[MIDDLE] > 25:
            value, side = 25, AT_LEAST
        beside = "twin", step + 0.5, PLACES[MIDDLE, 0] + 5, PLACES[MIDDLE, 1], value, side
        outcome = engine.step(step, readings(*row_of(step, row), beside))
        assert "s12" not in outcome.distrusted
    assert at(outcome, PLACES[MIDDLE]).interval()[1] >= values[-1, MIDDLE] - 2
    assert outcome.exceedance.alarm


def test_a_frozen_sensor_stays_out_while_the_field_moves_away_from_it():
    values = ordinary() + 3 * np.maximum(np.arange(STEPS) - BEGINS, 0)[:, None]
    values[BEGINS:, MIDDLE] = np.median(values[BEGINS])
    assert all(outcome.distrusted == ["s12"] for outcome in play(values)[BEGINS + 6 :])


def test_the_peak_of_a_steady_plume_stays_in_the_map():
    shape = 150 * np.exp(-((PLACES - PLACES[MIDDLE]) ** 2).sum(axis=1) / 2 / 200**2)
    values = ordinary(steps=50) + (np.arange(50) >= BEGINS)[:, None] * shape
    assert not any(outcome.suspects for outcome in play(values, field={"noise_std": 0.5}))


@pytest.mark.parametrize("side", [None, AT_LEAST])
def test_the_interval_at_a_sensor_is_honest_in_the_step_that_the_field_jumps(side):
    engine = engine_with(field={"noise_std": 0.5})
    for step in range(10):
        engine.step(step, readings(*row_of(step, ordinary()[0])))
    jumped = [(*row, side) for row in row_of(10, np.full(25, 80.0))]
    high = at(engine.step(10, readings(*jumped)), PLACES[MIDDLE]).interval()[1]
    assert high >= (80 if side is None else 110)


def test_a_fleet_that_reports_in_turns_is_believed_when_it_shifts():
    engine, values = engine_with(), ordinary()
    values[10:] += 100
    for step in range(11):
        turn = [row_of(step, values[step])[n] for n in range(25) if n * 7 % 25 // 5 == step % 5]
        assert engine.step(step, readings(*turn)).suspects == []


def test_a_lone_boat_that_finds_a_source_again_is_believed_at_once():
    engine = engine_with(field={"memory": 100})
    for step in range(25):
        x = 50 + 100 * (step % 10)
        value = 20 + np.sin(step) + 60 * (x == 450)
        outcome = engine.step(step, readings(("boat", step + 0.5, x, 50, value)))
        assert bool(outcome.suspects) == (step == 4)
    assert outcome.events[0].confirmed


def after_showers(lone):
    """Five gauges of a dry network have a shower. Later another reads `lone`."""
    values = np.zeros((12, len(PLACES)))
    values[5, [0, 1, 2, 5, 6]] = 30, 22, 18, 25, 20
    values[11, -1] = lone
    return play(values, field=FIELD | {"mean": 0, "std": 2})[-1]


def test_a_lone_shower_is_believed_once_the_fleet_has_seen_its_like():
    outcome = after_showers(45)
    assert not outcome.suspects
    assert at(outcome, PLACES[-1]).mean > 30
    assert after_showers(450).suspects == ["s24"]


def test_earlier_surprises_are_sized_again_by_a_narrower_model():
    engine = engine_with()
    engine.step(0, readings(*row_of(0, ordinary()[0])))
    state = engine.tracker.current
    narrow = engine_with(field=FIELD | {"std": 1, "noise_std": 0.1}).model
    after = state.changed(ModelChange(0.9, narrow))
    assert after.recent.surprise == pytest.approx(5 * state.recent.surprise)
