"""A model, for a reader who knows the place and no statistics."""

import math

import numpy as np

from fieldfleet.learning.report import as_settings, is_caution, slopes
from fieldfleet.model.covariance import kernel_of
from fieldfleet.model.field import FieldModel
from fieldfleet.model.layers import Layer
from fieldfleet.wire import words

_WORTH_TELLING = 0.02  # of the variance
_POINTS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


def describe(model: FieldModel, units: str, span_seconds: float) -> list[str]:
    """Sentences. `span_seconds` is the record's length, or zero if it is of one moment."""
    usual, unit = as_settings(model), f" {units}" if units else ""
    level, spread = (words.number(usual[key], usual["std"] / 20) for key in ("mean", "std"))
    told = [f"With no readings it would expect {level}{unit}, give or take {spread}{unit}."]
    if model.transform is not None:
        told.append(
            "High values vary more than low ones, so the intervals reach further up than down."
        )
    layers = [each for each in (model.main_layer, *model.layers) if not is_caution(each)]
    sizes = np.array([each.usual_variance.mean() for each in layers])
    rest = " about the area's level" if len(layers) <= len(model.layers) else ""
    for index in np.argsort(-sizes):
        if (share := sizes[index] / max(sizes.sum(), 1e-300)) >= _WORTH_TELLING:
            part = "All" if share > 1 - _WORTH_TELLING else f"{share:.0%}"
            kind = _kind_of(layers[index], max(model.grid.extent), span_seconds)
            told.append(f"{part} of the variation{rest} {kind}.")
    for name, slope in slopes(model).items():
        way = "rises" if slope["coefficient"] > 0 else "falls"
        size = words.rough(abs(slope["coefficient"]))
        amount = "" if model.transform else f", by {size}{unit} a unit"
        told.append(f"It {way} with {name}{amount}.")
    if model.links is not None:
        told.append(f"How {len(model.links.places)} stations vary together was learned directly.")
    noise = math.hypot(usual["noise_std"], usual.get("local_std", 0))
    told.append(
        f"A single reading differs from its pixel's value by about {words.rough(noise)}{unit}, "
        "from the sensor's noise and from detail finer than a pixel."
    )
    return told


def _kind_of(layer: Layer, area_metres: float, span_seconds: float) -> str:
    kernel = kernel_of(layer.covariance)
    if layer.uniform:
        extent = "is shared by the whole area"
    elif kernel is None:
        extent = "follows patterns that were learned from a history"
    elif kernel.family == "white":
        extent = "is each place's own"
    elif min(kernel.range, kernel.across or math.inf) > area_metres:
        extent = "grows with the distance between places, right across the area"
    elif kernel.across is not None:
        extent = (
            f"comes in patches of about {words.length(kernel.range)} by "
            f"{words.length(kernel.across)}, which lie towards the {_point(kernel.bearing % 180)}"
        )
    else:
        extent = f"comes in patches about {words.length(kernel.range)} across"
    if layer.period is not None:
        return f"{extent}, and repeats every {words.duration(layer.period).removeprefix('1 ')}"
    if not span_seconds:
        return extent
    if layer.drift.memory > span_seconds:
        return f"{extent}, and lasts throughout"
    return f"{extent}, and changes within about {words.duration(layer.drift.memory)}{_drift(layer)}"


def _drift(layer: Layer) -> str:
    east, north = layer.drift.wind.values.reshape(-1, 2).mean(axis=0)
    if not (speed := math.hypot(east, north)):
        return ""
    bearing = math.degrees(math.atan2(east, north))
    return f" as it drifts to the {_point(bearing)} at {speed:.2g} m/s"


def _point(bearing: float) -> str:
    return _POINTS[round(bearing / 45) % 8]
