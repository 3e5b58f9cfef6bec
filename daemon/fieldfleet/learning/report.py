"""A fitted model in the user's units."""

from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, sum_by
from fieldfleet.learning.fitting import Fit
from fieldfleet.learning.samples import Samples
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Modes
from fieldfleet.model.field import FieldModel
from fieldfleet.section import spell_duration


def as_settings(model: FieldModel) -> dict[str, Any]:
    """The keys of [field] that come nearest to the model."""

    def rounded(value: float) -> float:
        return float(f"{value:.3g}")

    level, std = model.mean, np.sqrt(model.prior_variance())
    slope = 1.0
    if model.transform is not None:
        level, std = model.transform.moments(level, std)
        slope = float(model.transform.squared_slope(level).mean())
    spread = float(np.sqrt(np.mean(std**2)))
    settings: dict[str, Any] = {
        "mean": round(float(level.mean()), 2 - int(np.floor(np.log10(spread or 1)))),
        "std": rounded(spread),
        "range": rounded(model.range),
        "memory": spell_duration(model.memory),
        "noise_std": rounded(np.sqrt(model.noise_variance / slope)),
    }
    if model.local_variance:
        settings["local_std"] = rounded(np.sqrt(model.local_variance / slope))
    if isinstance(model.prior, KernelCovariance) and model.prior.kernel.family == "matern":
        settings |= {"kernel": "matern", "smoothness": model.prior.kernel.smoothness}
    if isinstance(model.dynamics, Drift) and model.dynamics.diffusion.values.any():
        settings["wind"] = [rounded(each) for each in model.dynamics.wind.values.ravel().tolist()]
        settings["diffusion"] = rounded(model.dynamics.diffusion.values.item())
    return settings | ({"non_negative": True} if model.non_negative else {})


def findings(fit: Fit) -> dict[str, Any]:
    model = fit.model
    return {
        "chosen": fit.chosen,
        **as_settings(model),
        "modes": len(model.dynamics.patterns) if isinstance(model.dynamics, Modes) else None,
        "transform": model.transform and model.transform.name,
        "daily_cycle": model.cycle is not None,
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
    anomaly = np.empty(len(order))
    for part in np.split(order, np.flatnonzero(np.diff(steps)) + 1):
        anomaly[part] = (
            samples.value[part] - model.mean_at(int(samples.step[part[0]]))[samples.site[part]]
        )
    here, there = samples.site[first], samples.site[second]
    distance = np.linalg.norm(model.grid.site_points[here] - model.grid.site_points[there], axis=1)
    variance = model.prior.diagonal()
    noise = (
        model.local_variance
        + model.noise_variance * (1 / samples.count[first] + 1 / samples.count[second]) / 2
    )
    modelled = (variance[here] + variance[there]) / 2 - model.prior.pairs(here, there) + noise
    band = (distance / (distance.max(initial=0) + 1e-9) * 20).astype(int)
    pairs = np.bincount(band)
    means = (
        sum_by(band, each)[pairs > 30] / pairs[pairs > 30]
        for each in (distance, (anomaly[first] - anomaly[second]) ** 2 / 2, modelled)
    )
    return next(means), next(means), next(means)
