"""Model files. docs/learning.md describes the format."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged, read_bundle, write_bundle
from fieldfleet.files.text import naming
from fieldfleet.model.covariance import Covariance, SampleCovariance, kernel_of
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.distance import covariance_on, distance_of
from fieldfleet.model.dynamics import Drift, Modes, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import MAX_PIXELS, Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer
from fieldfleet.model.places import Known, KnownLayer, Links
from fieldfleet.model.projection import Projection
from fieldfleet.model.transfer import model_on
from fieldfleet.model.transform import Transform

FORMAT = 2
_MAX_BYTES = 2_000_000_000
_NUMBERS = ("step_seconds", "noise_variance", "local_variance", "calibration")
_GEOMETRY = ("west", "north", "dx", "dy", "rows", "cols")
_OF_A_LAYER = ("name", "period", "centre", "coefficient", "stands_in")
_KNOWN = ("mean", "learned", "times")

__all__ = ["FORMAT", "model_on", "read_model", "write_model"]


def write_model(file: str | Path | IO[bytes], model: FieldModel) -> None:
    """For the kinds of model that `fit` makes."""
    grid, dynamics = model.grid, model.dynamics
    arrays: dict[str, Any] = {"mean": model.mean, "mask": grid.mask, "cycle": model.cycle}

    def covariance(name: str, given: Covariance | None) -> dict[str, Any] | None:
        if isinstance(given, SampleCovariance):
            arrays[name] = given.samples
            return {
                "taper": asdict(given.taper),
                "toward": asdict(given.toward),
                "shrinkage": given.shrinkage,
            }
        return None if given is None else _describe_kernel(given)

    header: dict[str, Any] = {
        "kind": "fieldfleet model",
        "format": FORMAT,
        "grid": {"crs": grid.projection.name, **{key: getattr(grid, key) for key in _GEOMETRY}},
        **{key: float(getattr(model, key)) for key in _NUMBERS},
        "usual_surprise": model.usual_surprise,
        "non_negative": model.non_negative,
        "transform": model.transform and asdict(model.transform),
        "prior": covariance("prior", model.prior),
        "process_noise": covariance("process_noise", model.process_noise),
    }
    if isinstance(dynamics, Modes):
        header["persistence"] = dynamics.persistence
        arrays |= {"response": dynamics.response, "patterns": dynamics.patterns}
    elif isinstance(dynamics, Drift):
        header["memory"] = dynamics.memory
        arrays |= {"wind": dynamics.wind.values, "diffusion": dynamics.diffusion.values}
    _add_layers(model, header, arrays)
    _add_places(model, header, arrays)
    target = Path(file) if isinstance(file, str) else file
    write_bundle(target, header, {name: each for name, each in arrays.items() if each is not None})


def _describe_kernel(covariance: Covariance) -> dict[str, Any] | None:
    kernel = kernel_of(covariance)
    if kernel is None:
        return None
    return {"kernel": asdict(kernel), "distance": distance_of(covariance)}


def _add_layers(model: FieldModel, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    covariates = {each.covariate.name: each.covariate for each in model.layers if each.covariate}
    header["covariates"], header["layers"] = list(covariates), []
    for index, covariate in enumerate(covariates.values()):
        arrays[f"covariate_{index}"] = covariate.frames
        arrays[f"covariate_{index}_times"] = covariate.times
    for layer in model.layers:
        drift, described = layer.drift, _describe_kernel(layer.covariance)
        if described is None or not (drift.steady and drift.uniform):
            raise InputError(
                f"a model file cannot hold the layer '{layer.name}'; keep it in the config"
            )
        described |= {key: getattr(layer, key) for key in _OF_A_LAYER}
        described["covariate"] = layer.covariate and layer.covariate.name
        described["beyond"] = layer.beyond
        described["memory"] = drift.memory
        described["wind"] = drift.wind.values.ravel().tolist()
        described["diffusion"] = drift.diffusion.values.item()
        header["layers"].append(described)


def _add_places(model: FieldModel, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    if model.known is not None:
        header["known"] = [(each.name, each.parts) for each in model.known.layers]
        arrays |= {f"known_{name}": getattr(model.known, name) for name in _KNOWN}
        for index, layer in enumerate(model.known.layers):
            arrays[f"known_places_{index}"] = layer.places
    if model.links is not None:
        header["linked"] = model.links.layers
        arrays |= {"link_places": model.links.places, "link_mixing": model.links.mixing}


def read_model(file: str | Path | IO[bytes]) -> FieldModel:
    file = Path(file) if isinstance(file, str) else file
    name = file if isinstance(file, Path) else Path("the stored model")
    try:
        with naming(name):
            header, arrays = read_bundle(file, _MAX_BYTES)
        if header["kind"] == "fieldfleet model" and header["format"] > FORMAT:
            raise InputError(
                f"{name}: has format {header['format']}, from a newer fieldfleet; upgrade"
            )
        return _model(header, arrays)
    except InputError:
        raise
    except (Damaged, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}: is no model file, or is damaged ({error}); run `fieldfleet fit`"
        ) from None


def _model(header: dict[str, Any], arrays: dict[str, Any]) -> FieldModel:
    geometry = [header["grid"][key] for key in _GEOMETRY]
    grid = replace(
        Grid(*geometry), projection=Projection(header["grid"]["crs"]), mask=arrays.get("mask")
    )
    if grid.size > MAX_PIXELS or arrays["mean"].shape != (grid.sites,):
        raise Damaged("its mean does not fit its grid")
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise Damaged("it holds numbers that are not finite")

    def covariance(name: str) -> Covariance:
        given = header[name]
        if "kernel" in given:
            return _kernel_covariance(given, grid)
        kernels = Kernel(**given["taper"]), Kernel(**given["toward"])
        return SampleCovariance(arrays[name], grid, *kernels, given["shrinkage"])

    learned = "patterns" in arrays
    if not learned and header["format"] == 1:
        arrays["wind"] = _to_east_and_north(arrays["wind"], grid)
    model = FieldModel(
        grid=grid,
        mean=arrays["mean"],
        prior=covariance("prior"),
        dynamics=Modes(header["persistence"], arrays["response"], arrays["patterns"])
        if learned
        else Drift(header["memory"], Schedule(arrays["wind"]), Schedule(arrays["diffusion"])),
        process_noise=covariance("process_noise") if header["process_noise"] else None,
        non_negative=header["non_negative"],
        usual_surprise=header.get("usual_surprise"),
        cycle=arrays.get("cycle"),
        transform=header["transform"] and Transform(**header["transform"]),
        layers=tuple(_layers(header, arrays, grid)),
        **{key: header[key] for key in _NUMBERS},
    )
    return _with_places(model, header, arrays)


def _to_east_and_north(wind: Floats, grid: Grid) -> Floats:
    """Format 1 has the wind along the grid's x and y."""
    if not grid.projection.on_earth or grid.projection.in_degrees:
        return wind
    rows_and_columns = (wind / grid.spacing * (1, -1))[..., ::-1]
    return np.asarray(rows_and_columns @ grid.centre_axes.T)


def _layers(header: dict[str, Any], arrays: dict[str, Any], grid: Grid) -> Iterator[Layer]:
    covariates = {}
    for index, name in enumerate(header.get("covariates", ())):
        frames = arrays[f"covariate_{index}"]
        if frames.ndim != 2 or frames.shape[1] != grid.sites:
            raise Damaged("a covariate does not fit its grid")
        covariates[name] = Covariate(name, frames, arrays.get(f"covariate_{index}_times"))
    for given in header.get("layers", ()):
        wind, diffusion = (Schedule.constant(given[key]) for key in ("wind", "diffusion"))
        yield Layer(
            _kernel_covariance(given, grid),
            Drift(given["memory"], wind, diffusion),
            covariate=given["covariate"] and covariates[given["covariate"]],
            beyond=given["beyond"] and tuple(given["beyond"]),
            **{key: given[key] for key in _OF_A_LAYER},
        )


def _kernel_covariance(given: dict[str, Any], grid: Grid) -> Covariance:
    return covariance_on(Kernel(**given["kernel"]), grid, given.get("distance", "straight"))


def _with_places(model: FieldModel, header: dict[str, Any], arrays: dict[str, Any]) -> FieldModel:
    if "known" in header:
        layers = tuple(
            KnownLayer(name, parts, arrays[f"known_places_{index}"])
            for index, (name, parts) in enumerate(header["known"])
        )
        known = Known(layers, *(arrays[f"known_{name}"] for name in _KNOWN))
        if (
            not len(known.mean)
            == len(known.learned)
            == sum(e.size for e in known.entries().values())
        ):
            raise Damaged("what it knows of places does not fit them")
        model = replace(model, known=known)
    if "linked" in header:
        places, mixing = arrays["link_places"], arrays["link_mixing"]
        if mixing.shape != (len(places), len(places)):
            raise Damaged("its links do not fit its stations")
        model = model.with_links(Links(places, mixing, tuple(header["linked"])))
    return model
