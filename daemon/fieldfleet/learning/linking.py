"""How stations with long records really vary together, shrunk towards what the layers say."""

from dataclasses import replace

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.stations import stations_in
from fieldfleet.learning.structures import LASTING
from fieldfleet.learning.terms import Term
from fieldfleet.model.places import Links

_MOST_STEPS = 1500
_PASSING = 1 / 8  # of the record; a layer with a longer memory shows too few values in it
_ROUNDS = 4  # of filling the gaps


def linked(recipe: Recipe, samples: Samples, trust: float) -> Recipe:
    """`trust` is what the layers' own covariance is worth, in steps of record for each station."""
    stations = stations_in(samples)
    passing = [each for each in recipe.field_terms if _passes(each, samples.span)]
    if not len(stations) or all(each.uniform for each in passing):
        return recipe
    ground, every = samples.ground.on_sites(stations), np.arange(len(stations))
    model = recipe.on(ground)
    own = samples.where(np.isin(samples.site, stations))
    steps, row = np.unique(own.step, return_inverse=True)
    col = np.searchsorted(stations, own.site)
    values = np.full((len(steps), len(stations)), np.nan)
    values[row, col] = own.value - model.mean_of(own.step, col)
    noise = model.local_variance + model.noise_variance * float(np.mean(1 / own.count))
    modelled = noise * np.eye(len(stations))
    for term in passing:
        layer = recipe.layer(term, ground)
        modelled += np.outer(
            layer.usual_scale(every), layer.usual_scale(every)
        ) * layer.covariance.block(every, every)
    lasting = _lasting_terms(recipe, steps)
    measured = _covariance_with_gaps(
        values[-_MOST_STEPS:], lasting[-_MOST_STEPS:], modelled, trust * len(stations)
    )
    places = np.column_stack(samples.grid.centres(samples.grid.pixel_of_site[stations]))
    names = tuple(each.name for each in passing)
    return replace(recipe, links=Links(places, _mixing(modelled, measured), names))


def _passes(term: Term, span: int) -> bool:
    return term.period is None and term.name != LASTING and term.memory < _PASSING * span


def _lasting_terms(recipe: Recipe, steps: Ints) -> Floats:
    """(steps, terms) what each station may have of its own: a level, and the cycles."""
    columns = [np.ones(len(steps))]
    for period in sorted({each.period for each in recipe.parameters.terms if each.period}):
        phase = 2 * np.pi * (steps % period) / period
        columns += [np.cos(phase), np.sin(phase)]
    return np.column_stack(columns)


def _covariance_with_gaps(values: Floats, terms: Floats, modelled: Floats, trust: float) -> Floats:
    """Expectation and maximisation, under an inverse Wishart prior about `modelled`."""
    missing: Bools = np.isnan(values)
    fitted = _own_terms(values, terms, missing)
    covariance, explain = modelled, terms @ np.linalg.pinv(terms)
    for _ in range(_ROUNDS):
        precision, doubt = np.linalg.inv(covariance), np.zeros(covariance.shape)
        anomalies = np.where(missing, 0, values - fitted)
        for anomaly, gaps in zip(anomalies, missing, strict=True):
            unknown = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            anomaly[gaps] = -unknown @ (precision[gaps] @ anomaly)
            doubt[np.ix_(gaps, gaps)] += unknown
        change = explain @ anomalies
        fitted, anomalies = fitted + change, anomalies - change
        freedom = len(values) - terms.shape[1]
        scatter = anomalies.T @ anomalies + doubt * freedom / len(values)
        covariance = (scatter + trust * modelled) / (freedom + trust)
    return covariance


def _own_terms(values: Floats, terms: Floats, missing: Bools) -> Floats:
    """A first fit of each station's terms, beside what all share in each step."""
    shared = np.zeros((len(values), 1))
    for _ in range(_ROUNDS):
        own = np.nanmean(values - shared, axis=0)
        shared = np.nanmean(values - own, axis=1, keepdims=True)
    filled = np.where(missing, shared + own, values)
    return np.asarray(terms @ np.linalg.lstsq(terms, filled)[0])


def _mixing(modelled: Floats, measured: Floats) -> Floats:
    """T, with T·modelled·Tᵀ = measured, that changes the whitened values least."""
    root, inverse = _powers(modelled, 0.5), _powers(modelled, -0.5)
    return np.asarray(root @ _powers(inverse @ measured @ inverse, 0.5) @ inverse)


def _powers(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12 * values[-1]) ** power @ vectors.T)
