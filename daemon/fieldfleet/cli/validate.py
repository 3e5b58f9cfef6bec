"""fieldfleet validate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common, tables

_WORST_NODES = 10


@tables.with_table_flags
def validate(
    readings: Annotated[list[Path], typer.Argument(help="Files of readings.")],
    config_file: common.OptionalConfigFile = None,
    covariate: common.Covariates = None,
    folds: Annotated[
        int,
        typer.Option(
            min=2, max=100, help="Hide the nodes in so many turns; from 3, some fall silent too."
        ),
    ] = 5,
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit in each fold, and ignore [field].")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the errors and the intervals.")] = None,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Say how good the map is on your data, beside the simple methods."""
    from fieldfleet.files.pictures import require_picture
    from fieldfleet.files.validation_picture import draw_validation
    from fieldfleet.service.quantity_recordings import Recordings

    config = common.load_config(config_file, model=not refit, covariates=covariate)
    require_picture(plot)
    recordings = Recordings.of(tables.load_tables(readings, config, table_flags), config)
    results = tables.account_for_each(recordings.tables)
    common.print_notes(recordings.notes(), to_stderr=True)
    with common.progress("Validating", folds * len(results)) as advance:
        validations = recordings.validate(folds, advance)
    for name, found in validations.items():
        if plot:
            path = common.file_for(plot, name, results)
            draw_validation(path, found, recordings.grid, recordings.units[name])
        results[name] |= recordings.each[name].about(found)
    common.report_each(as_json, results, {}, _print_details)


def _print_details(result: dict[str, Any]) -> None:
    _print_methods(result)
    _print_nodes(result["by_node"])
    common.print_doubts(result["doubted"])
    common.print_notes(result["notes"])


def _print_methods(result: dict[str, Any]) -> None:
    kinds = {f"Left-out {result['hidden']}": result}
    if result["silent"] is not None:
        kinds["After falling silent"] = result["silent"]
    if (linked := result.get("linked")) and linked["guide"] is not None:
        kinds[f"Where they read {linked['guide'] or '[field]'}"] = linked
    rows = [["RMSE of fieldfleet", *(each["rmse"] for each in kinds.values())]]
    for name in result["baselines"]:
        rows.append([f"RMSE of {name}", *(each["baselines"][name] for each in kinds.values())])
    rows.append(["Bias", *(each["bias"] for each in kinds.values())])
    rows.append(
        ["Inside the 90% intervals", *(f"{each['coverage90']:.1%}" for each in kinds.values())]
    )
    rows.append(["Readings", *(each["readings"] for each in kinds.values())])
    common.print_table(["", *kinds], rows)


def _print_nodes(by_node: dict[str, Any]) -> None:
    worst = sorted(by_node.items(), key=lambda each: -each[1]["rmse"])[:_WORST_NODES]
    rows = [
        [
            node,
            own["readings"],
            own["rmse"],
            own["bias"],
            f"{own['coverage90']:.0%}",
            own["baselines"]["inverse distance"],
        ]
        for node, own in worst
    ]
    title = "Node" if len(worst) == len(by_node) else f"Worst {len(worst)} of {len(by_node)} nodes"
    print()
    common.print_table([title, "Readings", "RMSE", "Bias", "Inside", "Inverse distance"], rows)
