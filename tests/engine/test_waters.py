"""Routes against polygons, whatever the pixels."""

import numpy as np
import pytest
import shapely

from benchmarks.voyages import random_waters
from fieldfleet.engine.events import Control, NoGo, Status
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.planning.terrain import Terrain
from tests.support import NOTHING, config_of, engine_of, readings, robots

SPIT = shapely.box(960, 0, 1040, 1700)
RIVER = shapely.LineString([(100, 100), (900, 140), (950, 900), (1800, 1000)]).buffer(12)


def engine_on(outline, **sections):
    config = config_of(**sections)
    return config.build_engine(config.build_model(Grid.from_polygon(outline, 100)))


def follow(engine, start, steps, first=(), **status):
    """A robot that goes at once where it is told. Returns its track and its last target."""
    track = [start]
    for step in range(steps):
        said = [*robots(track[-1], time=step + 0.5, **status), *(first if step == 0 else ())]
        (target,) = engine.step(step, readings(("r0", step + 0.5, *track[-1], 20.0)), said).targets
        track += target.waypoints
    return shapely.LineString([start, *track]), target


@pytest.mark.parametrize("seed", range(6))
def test_a_way_is_found_wherever_there_is_water_and_keeps_its_clearance(seed):
    rng = np.random.default_rng(seed)
    outline, zones = random_waters(rng)
    grid, water = Grid.from_polygon(outline, 100), outline.difference(shapely.union_all(zones))
    plain = Terrain.plain(grid)
    roads = Terrain(
        plain.importance, plain.allowed, plain.passable, tuple(zones), outline=outline, clearance=5
    ).roads(grid)
    part = max(shapely.get_parts(water.buffer(-9)), key=lambda each: each.area)
    points = rng.uniform(0, 1200, (200, 2))
    points = points[shapely.contains_xy(part, *points.T)][:16]
    for start, end in points.reshape(-1, 2, 2):
        way = roads.way(*(np.array(grid.row_col(*each)) for each in (start, end)))
        line = shapely.LineString([start, *np.column_stack(grid.coordinates(*way.T))])
        assert line.coords[-1] == pytest.approx(end)
        assert water.covers(line)
        assert line.distance(water.boundary) > 4.9


def test_no_leg_crosses_a_spit_or_a_weir_that_is_thinner_than_a_pixel():
    weir = shapely.box(0, 1210, 700, 1210.5)
    engine = engine_on(shapely.box(0, 0, 2000, 2000).difference(SPIT))
    track, _ = follow(engine, (850, 250), 25, [NoGo(0.5, "weir", weir)], speed=300)
    assert not track.intersects(SPIT | weir)
    assert track.bounds[2] > 1100


def test_a_river_narrower_than_a_pixel_is_mapped_and_travelled():
    engine = engine_on(RIVER)
    track, _ = follow(engine, (110, 100), 20, speed=200)
    assert RIVER.covers(track)
    assert track.bounds[2] > 1500
    along = shapely.get_coordinates(shapely.segmentize(RIVER.buffer(-0.1).exterior, 10))
    sites = engine.model.grid.site_at(*along.T)
    assert (sites != OUTSIDE).all()
    assert np.linalg.norm(engine.model.grid.site_points[sites] - along, axis=1).max() < 220


def test_a_reading_by_the_shore_counts_for_its_own_side_and_one_on_land_for_none():
    grid = Grid.from_polygon(
        shapely.box(0, 0, 500, 300).difference(shapely.box(245, 0, 255, 200)), 100
    )
    west, east, land = grid.site_at([240, 260, 250], [50, 50, 50])
    assert (grid.site_points[[west, east], 0].tolist(), land) == ([150, 350], OUTSIDE)
    assert grid.site_at(240, 50) == west


@pytest.mark.parametrize(("dock", "berth"), [((957, 333), (957, 333)), ((975, 333), (957.8, 333))])
def test_home_is_the_dock_itself_or_the_nearest_water(dock, berth):
    engine = engine_on(shapely.box(0, 0, 2000, 2000).difference(SPIT))
    track, last = follow(engine, (1100, 330), 14, speed=400, battery=0.1, home=dock)
    assert not track.intersects(SPIT)
    assert (last.state, last.hold) == ("charging", True)
    assert (last.x, last.y) == pytest.approx(berth, abs=0.1)


def test_a_robot_known_only_by_its_readings_goes_home_to_the_first():
    engine = engine_of()
    engine.step(0, readings(("r", 0.5, 720, 640, 20.0)), [Status("r", 0.1, True, "robot")])
    outcome = engine.step(1, readings(("r", 1.5, 150, 150, 20.0)), [Control(1.5, "recall")])
    assert (outcome.targets[0].x, outcome.targets[0].y) == pytest.approx((720, 640))


def test_a_robot_that_is_astray_comes_back_on_the_side_that_it_left():
    engine = engine_on(shapely.box(0, 0, 2000, 2000).difference(SPIT))
    engine.step(0, NOTHING, [*robots((930, 500), speed=500), Control(0.5, "pause")])
    outcome = engine.step(1, NOTHING, [*robots((1030, 500), time=1.5), Control(1.5, "resume")])
    (target,) = outcome.targets
    assert (target.state, target.hold) == ("astray", False)
    assert 800 < target.x < 960


@pytest.mark.parametrize(("speed", "x"), [(7, 599), (12, 600), (30, 600 - 1e-13)])
def test_a_slow_robot_gets_all_the_way_to_a_dock_on_the_shore(speed, x):
    engine = engine_on(shapely.box(0, 0, 600, 600).difference(shapely.box(440, 300, 460, 600)))
    track, last = follow(engine, (380, 380), 500 // speed, speed=speed, battery=0.1, home=(x, 405))
    assert (last.state, last.hold) == ("charging", True)
    assert (last.x, last.y) == pytest.approx((x, 405), abs=2.3)
    assert track.length < 450  # the shortest is about 300
