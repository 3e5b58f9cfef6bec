"""Boxes of a grid as GeoJSON."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.analysis import Coverage
from fieldfleet.model.projection import Projection, wrap_longitude


def feature_collection(
    projection: Projection, boxes: Floats, properties: Iterable[dict[str, Any]]
) -> dict[str, Any]:
    """From (n, 4) west, south, east, north. In degrees if on Earth, cut at the date line."""
    x, y = boxes[:, [0, 2, 2, 0, 0]], boxes[:, [1, 1, 3, 3, 1]]
    if projection.on_earth and len(boxes):
        x, y = projection.to_lonlat(x, y)
        x = wrap_longitude(x - x[:, :1], 0.0) + x[:, :1]
    rings = np.stack([x, y], axis=-1).round(9).tolist()
    split = (np.abs(x).max(axis=1, initial=0) > 180) & projection.on_earth
    features = [
        {
            "type": "Feature",
            "geometry": _cut(ring) if cut else {"type": "Polygon", "coordinates": [ring]},
            "properties": each,
        }
        for ring, cut, each in zip(rings, split, properties, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def holes_document(coverage: Coverage) -> dict[str, Any]:
    partition, holes = coverage.partition, coverage.holes
    about = ({"cell": cell, "age": coverage.ages[cell]} for cell in holes.tolist())
    return feature_collection(partition.area.projection, partition.boxes(holes), about)


def _cut(ring: list[list[float]]) -> dict[str, Any]:
    import shapely

    world = shapely.box(-180, -90, 180, 90)
    parts = (shapely.Polygon(np.add(ring, (turn, 0))) & world for turn in (-360, 0, 360))
    whole = shapely.orient_polygons(shapely.MultiPolygon([part for part in parts if part.area]))
    return dict(shapely.geometry.mapping(whole))
