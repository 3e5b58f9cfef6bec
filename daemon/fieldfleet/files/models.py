"""Model files. docs/learning.md describes the format."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged, read_bundle, write_bundle
from fieldfleet.files.text import naming
from fieldfleet.model.covariance import Covariance, KernelCovariance, SampleCovariance
from fieldfleet.model.dynamics import Drift, Modes, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import MAX_PIXELS, Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.projection import Projection
from fieldfleet.model.transform import Transform

FORMAT = 1
_MAX_BYTES = 2_000_000_000
_NUMBERS = ("step_seconds", "noise_variance", "local_variance", "calibration")
_GEOMETRY = ("west", "north", "dx", "dy", "rows", "cols")


def write_model(file: Path | IO[bytes], model: FieldModel) -> None:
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
        return {"kernel": asdict(given.kernel)} if isinstance(given, KernelCovariance) else None

    header = {
        "kind": "fieldfleet model",
        "format": FORMAT,
        "grid": {"crs": grid.projection.name, **{key: getattr(grid, key) for key in _GEOMETRY}},
        **{key: float(getattr(model, key)) for key in _NUMBERS},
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
    write_bundle(file, header, {name: each for name, each in arrays.items() if each is not None})


def read_model(file: Path | IO[bytes]) -> FieldModel:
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
            return KernelCovariance(Kernel(**given["kernel"]), grid)
        kernels = Kernel(**given["taper"]), Kernel(**given["toward"])
        return SampleCovariance(arrays[name], grid, *kernels, given["shrinkage"])

    learned = "patterns" in arrays
    return FieldModel(
        grid=grid,
        mean=arrays["mean"],
        prior=covariance("prior"),
        dynamics=Modes(header["persistence"], arrays["response"], arrays["patterns"])
        if learned
        else Drift(header["memory"], Schedule(arrays["wind"]), Schedule(arrays["diffusion"])),
        process_noise=covariance("process_noise") if header["process_noise"] else None,
        non_negative=header["non_negative"],
        cycle=arrays.get("cycle"),
        transform=header["transform"] and Transform(**header["transform"]),
        **{key: header[key] for key in _NUMBERS},
    )


def model_on(model: FieldModel, grid: Grid, step_seconds: float) -> FieldModel:
    """A parametric model suits any grid and step. A learned one knows only its own."""
    own = model.grid
    same = own.shape == grid.shape and np.allclose(own.bounds, grid.bounds, 0, grid.dx / 100)
    same = same and np.array_equal(own.pixel_of_site, grid.pixel_of_site)
    if not isinstance(model.prior, KernelCovariance):
        if not (same and step_seconds == model.step_seconds):
            raise InputError(
                f"the model was learned on {own.rows} × {own.cols} pixels with a step of "
                f"{model.step_seconds:g} s, and suits no others; remove [area] and clock.step"
            )
        return model
    mean = model.mean if same else _resampled(model.mean, own, grid)
    prior = KernelCovariance(model.prior.kernel, grid)
    return replace(model, grid=grid, step_seconds=step_seconds, mean=mean, prior=prior)


def _resampled(values: Floats, source: Grid, grid: Grid) -> Floats:
    """The nearest value, so that a trend is not extrapolated."""
    from scipy.spatial import KDTree

    if source.projection.on_earth != grid.projection.on_earth:
        return np.full(grid.sites, values.mean())
    return np.asarray(values[KDTree(source.site_points).query(grid.site_points)[1]])
