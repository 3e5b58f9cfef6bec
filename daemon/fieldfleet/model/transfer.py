"""A fitted model, moved to another grid or step."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.covariance import kernel_of
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.distance import Distance, covariance_on, distance_of
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.layers import Layer

_LINKS_HOLD = 0.9  # share of the linked stations that must lie in the area


class Unsuited(InputError):
    """The model cannot be used here."""


def model_on(
    model: FieldModel,
    grid: Grid,
    step_seconds: float,
    covariates: Mapping[str, Covariate] | None = None,
    distance: Distance | None = None,
) -> FieldModel:
    """A model of kernels suits any grid and step. One of learned modes knows only its own.

    `covariates` replace those of the same name, and `distance` the one that it was fitted with.
    """
    own = model.grid
    same = own.shape == grid.shape and np.allclose(own.bounds, grid.bounds, 0, grid.dx / 100)
    same = same and np.array_equal(own.pixel_of_site, grid.pixel_of_site)
    if kernel_of(model.prior) is None:
        if not (same and step_seconds == model.step_seconds):
            raise Unsuited(
                f"the model was learned on {own.rows} × {own.cols} pixels with a step of "
                f"{model.step_seconds:g} s, and suits no others; remove [area] and clock.step"
            )
        return replace(model, grid=replace(own, outline=grid.outline))

    def moved(layer: Layer) -> Layer:
        kernel, covariate = kernel_of(layer.covariance), layer.covariate
        assert kernel is not None
        if covariate is not None:
            if covariate.name not in (covariates or {}) and not same:
                raise Unsuited(
                    f"the model uses '{covariate.name}', and holds it for another grid; "
                    "add a [[covariate]] of that name"
                )
            covariate = (covariates or {}).get(covariate.name, covariate)
        covariance = covariance_on(kernel, grid, distance or distance_of(layer.covariance))
        return replace(layer, covariance=covariance, covariate=covariate)

    cycle = model.cycle
    if cycle is not None and cycle.shape[1] > 1 and not same:
        cycle = _resampled(cycle, own, grid)
    plain = replace(
        model,
        grid=grid,
        step_seconds=step_seconds,
        mean=model.mean if same else _resampled(model.mean, own, grid),
        cycle=cycle,
        prior=moved(model.main_layer).covariance,
        layers=tuple(map(moved, model.layers)),
        known=None,
    )
    return with_places(plain, model)


def with_places(model: FieldModel, source: FieldModel) -> FieldModel:
    """With what another model knows of places, for the layers that have the same names."""
    grid, known, links = model.grid, source.known, source.links
    if (
        known is None and links is None
    ) or source.grid.projection.on_earth != grid.projection.on_earth:
        return model
    if source.transform != model.transform:
        raise Unsuited("places were learned with another transform; remove places, or fit again")

    def converted(places: Floats) -> Floats:
        return np.column_stack(grid.projection.convert(source.grid.projection, *places.T))

    if known is not None:
        layers = tuple(each._replace(places=converted(each.places)) for each in known.layers)
        model = replace(model, known=replace(known, layers=layers))
    if links is not None:
        places = converted(links.places)
        if np.mean(grid.site_at(*places.T) != OUTSIDE) >= _LINKS_HOLD:
            model = model.with_links(replace(links, places=places))
    return model


def _resampled(values: Floats, source: Grid, grid: Grid) -> Floats:
    """(..., sites): the nearest value, so that a trend is not extrapolated."""
    if source.projection.on_earth != grid.projection.on_earth:
        return np.repeat(values.mean(axis=-1, keepdims=True), grid.sites, axis=-1)
    return np.asarray(values[..., KDTree(source.site_points).query(grid.site_points)[1]])
