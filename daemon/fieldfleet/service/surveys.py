"""A survey under a config, for the command and for Python."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from fieldfleet.arrays import Floats
from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.estimator import Estimator
from fieldfleet.errors import InputError
from fieldfleet.files.fences import home_in
from fieldfleet.files.missions import Mission, mission_files
from fieldfleet.files.survey_picture import Panel
from fieldfleet.learning.guess import guessed_model
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import step_of
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.survey.search import TRIES, Scored, Surveyor
from fieldfleet.planning.survey.tours import Tours
from fieldfleet.planning.survey.yardstick import Yardstick
from fieldfleet.planning.terrain import Terrain
from fieldfleet.service.config import Config
from fieldfleet.service.recordings import Recording

_FURTHEST = 1e7  # metres, of a route
_ASHORE = 100.0  # metres from the water, or three pixels, beyond which a start is a mistake
_LONGEST_LEG = 1000.0  # metres; vehicles steer a longer one by another line than the area's CRS
_ROUNDING = 1 - 1e-6
_UNUSED = 0.8  # of the reach, under which a route is worth a note
_FENCE_CORNERS = 70  # that autopilots with the least memory hold


class Request(NamedTuple):
    speed: float
    duration: float
    vehicles: int = 1
    start: tuple[float, float] | None = None  # in the area's CRS
    seed: int = 0
    tries: int = TRIES
    zones: tuple[Any, ...] = ()  # no-go polygons beside the config's


@dataclass(frozen=True, eq=False)
class PlannedSurvey:
    mission: Mission
    lengths: list[float]
    planned: Panel
    lawnmower: Panel
    unsurveyed_rmse: float
    importance: Floats
    notes: list[str]


def prior_at(config: Config, time: float) -> Estimator:
    """With no [field], that of a guessed model."""
    model = config.build_model()
    if model.provisional:
        distance = config.build_ground(model.grid).distance
        model = guessed_model(model.grid, model.step_seconds, 0, 1, distance)
    engine = config.build_engine(model, step_of(time, model.step_seconds))
    return carried_to(engine.tracker.current, time)


def after_readings(recording: Recording, time: float) -> Estimator:
    """With no [field], a model is fitted to them."""
    if time < recording.readings.time.max() - recording.config.clock.step:
        raise InputError("the survey would begin before the last of those readings; check --at")
    model = recording.config.build_model(recording.grid)
    if model.provisional:
        model = recording.fit().model
    (last,) = deque(recording.states(model, Casebook()), maxlen=1)
    return carried_to(last, time)


def carried_to(known: Estimator, time: float) -> Estimator:
    steps = step_of(time, known.model.step_seconds) - known.step
    return known.predict(steps) if steps > 0 else known


def start_on(grid: Grid, x: float, y: float) -> tuple[float, float]:
    """Numbers that are not near the area in its own CRS may be longitude and latitude."""
    row, col = grid.row_col(x, y)
    near = -grid.rows <= row <= 2 * grid.rows and -grid.cols <= col <= 2 * grid.cols
    if near or not grid.projection.on_earth or abs(x) > 360 or abs(y) > 90:
        return x, y
    east, north = grid.projection.from_lonlat(x, y)
    return float(east), float(north)


def require_not_an_input(config: Config, out: Path, vehicles: int) -> None:
    """A .plan or a .geojson may be both the area and the route."""
    area, travel = config.area, config.travel
    inputs = [area and area.polygon, travel.area, *travel.no_go, config.planning.forbidden]
    inputs += [zone.polygon for zone in config.planning.zones]
    read = {each.resolve() for each in inputs if isinstance(each, Path)}
    for path in mission_files(out, vehicles):
        if path.resolve() in read:
            raise InputError(f"{path}: the config reads it; choose another name for --out")


def plan_survey(
    config: Config, known: Estimator, request: Request, progress: Callable[[], object] = int
) -> PlannedSurvey:
    """`known` is what is known of the field when the survey begins."""
    model, grid, notes = known.model, known.model.grid, list[str]()
    terrain, fleet = config.build_terrain(grid), config.fleet
    roads = terrain.roads(grid, request.zones)
    home = _home(config, model, terrain, roads, request.start, notes)
    duration = min(request.duration, (fleet.endurance or np.inf) * (1 - fleet.reserve))
    duration = min(duration, (fleet.range or np.inf) * (1 - fleet.reserve) / request.speed)
    if duration < request.duration:
        notes.append(f"the battery in [fleet] lasts for only {duration / 60:.3g} minutes of it")
    if request.speed * duration > _FURTHEST:
        raise InputError(f"--speed and --duration come to over {_FURTHEST / 1000:,.0f} km")
    if half := int(duration / 2 // model.step_seconds):
        known = known.predict(half)
    if known.widening < model.calibration:
        # Readings that were easy to foresee say little of water that has not been visited.
        known = replace(known, scores=np.zeros(0))
    scale = known.error_weights()
    every = config.travel.sample_every or roads.waters.pixel
    yardstick = Yardstick(
        known.belief, terrain.importance * scale, request.speed, duration, request.vehicles, every
    )
    if not yardstick.unsurveyed > 0:
        raise InputError(f"{config.path}: [field] has no variance, so there is nothing to survey")
    tours = Tours(roads, home, _ROUNDING * request.speed * duration)
    rng = np.random.default_rng(request.seed)
    surveyor = Surveyor(tours, yardstick, terrain.allowed, request.vehicles, rng)
    planned, mown = surveyor.plan(request.tries, progress)
    if not any(planned.tours):
        raise InputError(
            f"{tours.reach:.3g} m is too short a way to read anything and come back; "
            "check --speed and --duration"
        )

    def rmse(error: float) -> float:
        return float(np.sqrt(error / terrain.importance.sum()))

    def panel(title: str, scored: Scored) -> Panel:
        lines = [tours.line(each) for each in scored.tours]
        std = np.sqrt(scale * yardstick.variance(lines))
        return Panel(title, [_spelt(each, roads) for each in lines], std, rmse(scored.error))

    ours, lengths = panel("Planned", planned), [tours.length(each) for each in planned.tours]
    mission = Mission(grid.projection, ours.routes, request.speed, _fence(roads, home))
    notes += _cautions(lengths, tours.reach)
    return PlannedSurvey(
        mission,
        lengths,
        ours,
        panel("Lawnmower", mown),
        rmse(yardstick.unsurveyed),
        terrain.importance,
        notes,
    )


def _home(
    config: Config,
    model: FieldModel,
    terrain: Terrain,
    roads: Roads,
    start: tuple[float, float] | None,
    notes: list[str],
) -> Floats:
    grid = model.grid
    if start is None and config.fleet.home is not None:
        with config.blamed("fleet"):
            start = config.fleet.home.on(grid)
    if start is None and config.area is not None and config.area.polygon is not None:
        start = home_in(config.area.polygon, grid.projection)
    pixels = np.flatnonzero(roads.passable)
    if not len(pixels):
        raise InputError(f"{config.path}: travel.clearance leaves no water to travel on")
    if start is None:
        largest = pixels[roads.region[pixels] == np.bincount(roads.region[pixels]).argmax()]
        middle = roads.straight(roads.places(largest).mean(axis=0), largest).argmin()
        notes.append(
            "no start was given, so the routes begin and end in the middle of the water; the way "
            "there from a dock is not checked. Give --start, or fleet.home"
        )
        notes += _unreached(terrain, roads, int(roads.region[largest[0]]))
        return roads.places(int(largest[middle]))
    dock = np.array(grid.row_col(*start))
    away = roads.straight(dock, pixels)
    if not away.min() <= max(_ASHORE, 3 * roads.pixel_length):
        raise InputError(
            f"the start ({start[0]:g}, {start[1]:g}) is not by the water; check it, "
            "and that x or longitude comes first"
        )
    region = roads.region_at(dock) or int(roads.region[pixels[away.argmin()]])
    berth = roads.berth_for(dock, region) if roads.region_at(dock) or not roads.open else None
    if berth is None:
        berth = roads.places(int(pixels[away.argmin()]))
    if (moved := roads.length(dock, berth)) > 1:
        notes.append(f"the routes begin and end on the nearest water, {moved:.0f} m from the start")
    notes += _unreached(terrain, roads, region)
    return berth


def _unreached(terrain: Terrain, roads: Roads, region: int) -> list[str]:
    beyond = terrain.allowed & ~np.isin(roads.region[roads.grid.pixel_of_site], (0, region))
    if not beyond.any():
        return []
    return [f"{beyond.mean():.0%} of the area cannot be reached from the start"]


def _spelt(line: Floats, roads: Roads) -> Floats:
    """In the area's CRS."""
    if len(line) > 1:
        shape = shapely.linestrings(roads.waters.metres(line))
        line = roads.waters.places(shapely.segmentize(shape, _LONGEST_LEG))
    return np.column_stack(roads.grid.coordinates(*line.T))


def _fence(roads: Roads, home: Floats) -> shapely.Polygon:
    """The water that holds the start, with few corners. It stays well off the routes."""
    waters = roads.waters
    bodies = shapely.get_parts(waters.navigable)
    body = bodies[shapely.distance(bodies, waters.hull(home[None])).argmin()]
    if len(shapely.get_coordinates(body)) > _FENCE_CORNERS:
        body = body.simplify(min(waters.clearance, waters.gap(home)) / 2)
    return shapely.transform(
        shapely.segmentize(body, _LONGEST_LEG * 5),
        lambda metres: np.column_stack(roads.grid.coordinates(*(metres / waters.scale).T)),
    )


def _cautions(lengths: list[float], reach: float) -> list[str]:
    notes = []
    if len(lengths) > 1:
        notes.append("the routes may cross, and the vehicles must avoid each other themselves")
    if min(lengths) < _UNUSED * reach:
        notes.append("a route is shorter than the time allows, as a longer one would add little")
    return notes


def notes_on_inputs(config: Config, mission: Mission, out: Path, has_readings: bool) -> list[str]:
    notes = []
    if not has_readings and (config.field is None or config.field.left_to_learn):
        notes.append("there is no [field], so the errors are those of a guess with a std of 1")
    corners = len(shapely.get_coordinates(mission.fence))
    if out.suffix.lower() == ".plan" and corners > _FENCE_CORNERS:
        notes.append(f"the fence has {corners} corners, which is more than some boards hold")
    return notes
