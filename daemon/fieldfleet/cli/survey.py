"""fieldfleet survey"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.engine.estimator import Estimator
    from fieldfleet.service.config import Config

_MOST_VEHICLES = 20

_LABELS = {
    "out": "Wrote",
    "plot": "Drawn in",
    "lengths": "Length (m)",
    "minutes": "Time (min)",
    "waypoints": "Waypoints",
    "rmse": "Error to expect",
    "lawnmower_rmse": "With a lawnmower",
    "prior_rmse": "With no survey",
}


@tables.with_table_flags
def survey(
    config_file: common.ConfigFile,
    speed: Annotated[str, typer.Option(help='In m/s, or such as "3kn".')],
    duration: Annotated[str, typer.Option(help='From the start until it is back, such as "40m".')],
    out: Annotated[Path, typer.Option(help="A .plan, .waypoints, .gpx or .geojson.")],
    start: Annotated[
        str | None, typer.Option(help="X,Y in the area's CRS, or LON,LAT; else fleet.home.")
    ] = None,
    vehicles: Annotated[int, typer.Option(min=1, max=_MOST_VEHICLES)] = 1,
    after: Annotated[Path | None, typer.Option(help="A table of earlier readings.")] = None,
    stored: Annotated[
        bool, typer.Option("--stored", help="Go on from the daemon's stored map.")
    ] = False,
    at: Annotated[str | None, typer.Option(help="When it begins, as RFC 3339; else now.")] = None,
    plot: Annotated[Path | None, typer.Option(help="The picture; else beside --out.")] = None,
    seed: common.Seed = None,
    as_json: common.AsJson = False,
    quantity: common.Quantity = "",
    *,
    table_flags: tables.Flags,
) -> None:
    """Plan round trips in advance, for vehicles with no live link."""
    from fieldfleet.files.missions import require_mission_file, write_mission
    from fieldfleet.files.pictures import require_picture
    from fieldfleet.files.survey_picture import draw_survey
    from fieldfleet.planning.survey.search import TRIES
    from fieldfleet.section import Duration, Speed
    from fieldfleet.service import surveys

    whole, plot = common.load_config(config_file), plot or out.with_name(f"{out.name}.png")
    config = whole.of(name := whole.name_of(quantity))
    grid = config.build_grid()
    require_mission_file(out, grid.projection)
    require_picture(plot)
    surveys.require_not_an_input(config, out, vehicles)
    request = surveys.Request(
        common.amount("--speed", Speed, speed),
        common.amount("--duration", Duration, duration),
        vehicles,
        None if start is None else surveys.start_on(grid, *common.pair("--start", start)),
        config.planning.seed if seed is None else seed,
        round(TRIES * config.planning.effort),
    )
    begins = time.time() if at is None else common.moment("--at", at)
    known, zones = _known(whole, name, begins, after, stored, table_flags)
    with common.progress("Planning", request.tries) as advance:
        found = surveys.plan_survey(config, known, request._replace(zones=zones), advance)
    has_readings = stored or after is not None
    notes = found.notes + surveys.notes_on_inputs(config, found.mission, out, has_readings)
    written, panels = write_mission(out, found.mission), (found.planned, found.lawnmower)
    draw_survey(plot, grid, panels, found.mission.fence, found.importance, config.map.units)
    result = {
        "out": list(map(str, written)),
        "plot": str(plot),
        "lengths": found.lengths,
        "minutes": max(found.lengths) / request.speed / 60,
        "waypoints": list(map(len, found.mission.routes)),
        "rmse": found.planned.rmse,
        "lawnmower_rmse": found.lawnmower.rmse,
        "prior_rmse": found.unsurveyed_rmse,
        "notes": notes,
    }
    common.report(as_json, result, _LABELS)
    common.print_notes(notes, to_stderr=as_json)


def _known(
    config: "Config",
    quantity: str,
    moment: float,
    after: Path | None,
    stored: bool,
    flags: tables.Flags,
) -> tuple["Estimator", tuple[Any, ...]]:
    """And the no-go zones that the daemon was sent."""
    from fieldfleet.service import surveys
    from fieldfleet.service.recordings import Recording, usable
    from fieldfleet.service.stored_maps import stored_engine

    if after is not None and stored:
        raise InputError("give --after or --stored, and not both")
    if stored:
        engine = stored_engine(config, None)
        zones = tuple(engine.dispatcher.helm.latest_zones())
        return surveys.carried_to(engine.states()[quantity], moment), zones
    if after is None:
        return surveys.prior_at(config.of(quantity), moment), ()
    found, config = tables.load_tables(after, config, flags), config.of(quantity)
    if quantity not in found:
        raise InputError(f"{after}: has no readings of {quantity or 'one quantity alone'}")
    table, grid = usable(found[quantity], config, config.build_grid())
    tables.account_for(table)
    return surveys.after_readings(Recording(table.readings, grid, config), moment), ()
