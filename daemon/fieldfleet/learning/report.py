"""A fitted model in the user's units."""

import math
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, sum_by
from fieldfleet.learning.fit import Fit
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.structures import COMMON, LEVEL, YEAR
from fieldfleet.model.covariance import kernel_of
from fieldfleet.model.dynamics import Modes
from fieldfleet.model.field import DAY, MAIN, FieldModel
from fieldfleet.model.layers import Layer
from fieldfleet.section import spell_duration


def _rounded(value: float, figures: int = 3) -> float:
    return float(f"{value:.{figures}g}")


def _near(value: float, spread: float) -> float:
    """To a hundredth of the spread or better."""
    return round(value, 2 - int(np.floor(np.log10(spread or 1))))


def _noise_keys(model: FieldModel) -> dict[str, Any]:
    slope = model.with_noise(1).noise_variance
    keys: dict[str, Any] = {"noise_std": _rounded(np.sqrt(model.noise_variance / slope))}
    if model.local_variance:
        keys["local_std"] = _rounded(np.sqrt(model.local_variance / slope))
    if model.non_negative:
        keys["non_negative"] = True if model.floor_declared else "guessed"
    return keys


def _spell_memory(seconds: float) -> str:
    return (
        f"{seconds / YEAR:.3g}years" if 2 * YEAR < seconds < math.inf else spell_duration(seconds)
    )


def is_caution(layer: Layer) -> bool:
    """Its variance is doubt that the fit adds, and not something that was seen."""
    return layer.name == LEVEL or (layer.covariate is not None and math.isinf(layer.drift.memory))


def layer_keys(layer: Layer) -> dict[str, Any]:
    """Its covariance and motion, as the config has them."""
    kernel, drift = kernel_of(layer.covariance), layer.drift
    keys: dict[str, Any] = {}
    if kernel is not None:
        keys = {"std": _rounded(np.sqrt(kernel.variance)), "kernel": kernel.family}
        if kernel.family not in ("uniform", "white"):
            keys["range"] = _rounded(kernel.range)
        if kernel.family == "matern":
            keys["smoothness"] = kernel.smoothness
        if kernel.across is not None:
            keys |= {"range_across": _rounded(kernel.across), "bearing": round(kernel.bearing, 1)}
    keys["memory"] = _spell_memory(drift.memory)
    if layer.moves and drift.steady and drift.uniform:
        keys["wind"] = [_rounded(each) for each in drift.wind.values.ravel().tolist()]
        keys["diffusion"] = _rounded(drift.diffusion.values.item())
    if layer.period is not None:
        keys["period"] = spell_duration(layer.period)
    if layer.covariate is not None:
        keys["covariate"], fine = layer.covariate.name, float(layer.covariate.frames.std()) / 10
        if layer.beyond is None:
            keys["centre"] = _near(layer.centre, fine)
        else:
            keys["beyond"] = [_near(each, fine) for each in layer.beyond]
    if layer.coefficient:
        keys["coefficient"] = _rounded(layer.coefficient, 4)
    return keys


def _further_layers(model: FieldModel) -> list[dict[str, Any]]:
    return [{"name": each.name, **layer_keys(each)} for each in model.layers if not each.stands_in]


def as_config(model: FieldModel) -> dict[str, Any]:
    """The [field] of a fit to readings, but for what it knows of places."""
    main = layer_keys(model.main_layer)
    keys: dict[str, Any] = {"mean": _near(float(model.mean.mean()), main["std"])}
    keys |= main | _noise_keys(model)
    if model.transform is not None:
        keys |= {"transform": model.transform.name, "transform_offset": model.transform.offset}
    if model.calibration != 1:
        keys["calibration"] = _rounded(model.calibration)
    if model.usual_surprise is not None:
        keys["usual_surprise"] = _rounded(model.usual_surprise)
    return keys | ({"layer": _further_layers(model)} if model.layers else {})


def knows_places(model: FieldModel) -> bool:
    """Whether it holds more than `as_config` says, beyond the level at the record's end."""
    known = () if model.known is None else model.known.layers
    return model.links is not None or any(each.name not in (LEVEL, COMMON) for each in known)


def model_warnings(model: FieldModel, now: float) -> list[str]:
    """What a user who has edited a config, or kept an old file, would not notice."""
    warnings, names = [], {MAIN, *(layer.name for layer in model.layers)}
    for known in () if model.known is None else model.known.layers:
        if known.name not in names:
            warnings.append(f"no layer is named '{known.name}', so what is known of it is not used")
    for covariate in {layer.covariate for layer in model.layers if layer.covariate}:
        if not covariate.covers(now):
            warnings.append(f"the covariate '{covariate.name}' has no frame for the present")
    return sorted(warnings)


def as_settings(model: FieldModel) -> dict[str, Any]:
    """The keys of a [field] of one layer, in the user's units, that come nearest to the model."""
    caution = sum(each.usual_variance for each in model.layers if is_caution(each))
    level, std = model.mean, np.sqrt(model.prior_variance() - caution)
    if model.transform is not None:
        level, std = model.transform.moments(level, std)
    spread = float(np.sqrt(np.mean(std**2)))
    overall = {"mean": _near(float(level.mean()), spread), "std": _rounded(spread)}
    return (
        {"range": _rounded(model.range)}
        | layer_keys(model.main_layer)
        | overall
        | _noise_keys(model)
    )


def slopes(model: FieldModel) -> dict[str, dict[str, float]]:
    """Each covariate's coefficient and its standard error, after the whole record."""
    found, known = {}, model.known
    for layer in model.layers:
        if layer.covariate is not None and layer.name == layer.covariate.name:
            coefficient, variance = layer.coefficient, float(layer.covariance.diagonal()[0])
            if known is not None and layer.name in known.entries():
                entry = known.entries()[layer.name][0, 0]
                coefficient += float(known.mean[entry])
                variance -= float((known.learned[entry].astype(float) ** 2).sum())
            found[layer.name] = {"coefficient": coefficient, "std": math.sqrt(max(variance, 0))}
    return found


def findings(fit: Fit) -> dict[str, Any]:
    model = fit.model
    return {
        "chosen": fit.chosen,
        **as_settings(model),
        "modes": len(model.dynamics.patterns) if isinstance(model.dynamics, Modes) else None,
        "transform": model.transform and model.transform.name,
        "daily_cycle": model.cycle is not None or any(each.period == DAY for each in model.layers),
        "layers": [{"name": MAIN, **layer_keys(model.main_layer)}, *_further_layers(model)],
        "covariates": slopes(model),
        "linked_stations": None if model.links is None else len(model.links.places),
        "memory_seconds": model.memory,
        "step_seconds": model.step_seconds,
        "calibration": model.calibration,
        "held_back_rmse": {label: verdict.rmse for label, verdict in fit.verdicts.items()},
        "scale_groups": [group._asdict() for group in fit.groups],
        "notes": fit.notes,
    }


def variogram(samples: Samples, model: FieldModel) -> tuple[Floats, Floats, Floats]:
    """Distance, and half the mean squared difference within a step: measured, and as modelled."""
    rng, order = np.random.default_rng(0), np.argsort(samples.step, kind="stable")
    steps = samples.step[order]
    first = rng.integers(len(order), size=50_000)
    second = rng.integers(
        np.searchsorted(steps, steps[first]), np.searchsorted(steps, steps[first], "right")
    )
    first, second = order[first[first != second]], order[second[first != second]]
    anomaly = samples.value - model.mean_of(samples.step, samples.site)
    here, there = samples.site[first], samples.site[second]
    distance = np.linalg.norm(model.grid.site_points[here] - model.grid.site_points[there], axis=1)
    noise = (
        model.local_variance
        + model.noise_variance * (1 / samples.count[first] + 1 / samples.count[second]) / 2
    )
    modelled, times = noise, (samples.step[first] + 0.5) * samples.step_seconds
    for layer in (model.main_layer, *(each for each in model.layers if not is_caution(each))):
        variance, near, far = (
            layer.covariance.diagonal(),
            layer.scale(times, here),
            layer.scale(times, there),
        )
        modelled = modelled + (near**2 * variance[here] + far**2 * variance[there]) / 2
        modelled = modelled - near * far * layer.covariance.pairs(here, there)
    band = (distance / (distance.max(initial=0) + 1e-9) * 20).astype(int)
    pairs = np.bincount(band)
    means = (
        sum_by(band, each)[pairs > 30] / pairs[pairs > 30]
        for each in (distance, (anomaly[first] - anomaly[second]) ** 2 / 2, modelled)
    )
    return next(means), next(means), next(means)
