"""fieldfleet place"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

_LABELS = {
    "sensors": "Sensors",
    "by_snapshot": "In each snapshot",
    "mse": "Error (trace)",
    "lower_bound": "No plan this size is below",
    "shortlist": "Bound covers only a shortlist",
    "max_mse": "Error asked for",
    "met": "Reached",
}
_MOST_LISTED = 100


def place(
    covariance: Annotated[Path | None, typer.Option(help="A covariance matrix, as .npy.")] = None,
    config_file: common.OptionalConfigFile = None,
    noise_var: Annotated[float | None, typer.Option(min=0, help="Of one reading.")] = None,
    sensors: Annotated[int | None, typer.Option(min=0, help="Place this many, or at most.")] = None,
    max_mse: Annotated[float | None, typer.Option(help="The fewest that reach this trace.")] = None,
    zeta: Annotated[float | None, typer.Option(help="The same, as a multiple of the best.")] = None,
    min_sensors: Annotated[int | None, typer.Option(min=0)] = None,
    snapshots: Annotated[int, typer.Option(min=1, help="Plan several steps, with -c.")] = 1,
    per_snapshot: Annotated[int, typer.Option(min=0, help="At least this many in each.")] = 0,
    planner: common.Planner = None,
    seed: common.Seed = None,
    as_json: common.AsJson = False,
    quantity: common.Quantity = "",
) -> None:
    """Choose where to put sensors, once, and prove how good the choice is."""
    import math

    from fieldfleet.files.npy import read_array
    from fieldfleet.model.covariance import MatrixCovariance
    from fieldfleet.service.siting import Siting, for_one_placement

    whole = common.load_config(config_file)
    config = whole.of(whole.name_of(quantity))
    settings = config.planning
    if (sensors, max_mse, zeta) != (None, None, None):
        settings = settings.without_threshold()
    settings = common.with_flags(
        for_one_placement(settings),
        max_mse=max_mse,
        zeta=zeta,
        min_sensors=min_sensors,
        planner=planner,
        seed=seed,
    )
    if sensors is None and settings.max_mse is None and settings.zeta is None:
        raise InputError("say what to aim for: --sensors K, or --max-mse G, or --zeta Z")
    if noise_var is not None and not math.isfinite(noise_var):
        raise InputError("--noise-var must be a finite number")
    with common.progress("Placing", None) as advance:
        if covariance is not None:
            if noise_var is None or snapshots > 1:
                raise InputError("--covariance needs --noise-var, and cannot have --snapshots")
            matrix = MatrixCovariance.checked(read_array(covariance), str(covariance)).matrix
            siting = Siting.of_matrix(matrix, settings, sensors, noise_var)
        elif config_file is not None:
            siting = Siting.of_field(config, settings, sensors, noise_var, snapshots, per_snapshot)
        else:
            raise InputError("give the covariance: --covariance FILE.npy, or -c FILE")
        result = siting.solved(advance)
    common.report(as_json, result, _LABELS)
    if not as_json:
        _print_places(result)


def _print_places(result: dict[str, Any]) -> None:
    if result["sensors"] > _MOST_LISTED:
        print("\nAdd --json for the list of places.")
    elif result["sensors"]:
        columns = {"Pixel": list(map(str, result["pixels"]))}
        if "snapshots" in result:
            columns["Snapshot"] = list(map(str, result["snapshots"]))
        for place in result.get("places", ()):
            for axis, value in place.items():
                columns.setdefault(axis, []).append(f"{value:.9g}")
        print()
        common.print_table(list(columns), [list(e) for e in zip(*columns.values(), strict=True)])
