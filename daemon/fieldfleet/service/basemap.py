"""What lies under the live map: the [basemap] section, and the files that it names."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from fieldfleet.errors import InputError
from fieldfleet.files.geojson_in import read_json
from fieldfleet.files.text import naming
from fieldfleet.model.polygons import source_crs
from fieldfleet.section import ConfigPath, Section
from fieldfleet.wire.encode import Document
from fieldfleet.wire.web_plane import WebPlane

_ORIGIN = re.compile(r"https?://(?:\{s\}\.)?[A-Za-z0-9.-]+(?::\d+)?(?=/)")
_PLACEHOLDERS = {"x", "y", "-y", "z", "s", "r"}
_PMTILES, _PMTILES_HEADER = b"PMTiles\x03", 127
_KIND_AT, _VECTOR = 99, 1  # the byte of the header that says what its tiles are
_MOST_ZOOM_AT = 101
_MOST_CORNERS = 200_000  # of all the GeoJSON


def _template(url: str) -> str:
    used = set(re.findall(r"\{([^{}]*)\}", url))
    if not (_ORIGIN.match(url) and {"x", "z"} <= used <= _PLACEHOLDERS and used & {"y", "-y"}):
        raise ValueError('write it like "https://tiles.example.org/{z}/{x}/{y}.png"')
    return url


class BasemapSettings(Section):
    tiles: Annotated[str, AfterValidator(_template)] | None = None
    pmtiles: ConfigPath | None = None
    attribution: str = ""
    max_zoom: Annotated[int, Field(ge=0, le=28)] = 19
    geojson: Annotated[
        tuple[ConfigPath, ...], BeforeValidator(lambda v: [v] if isinstance(v, str | Path) else v)
    ] = ()

    @model_validator(mode="after")
    def _one_source_with_its_credit(self) -> Self:
        if self.tiles and self.pmtiles:
            raise ValueError("give tiles or pmtiles, and not both")
        if (self.tiles or self.pmtiles) and not self.attribution.strip():
            raise ValueError('add the credit that its maker asks for, as attribution = "© …"')
        return self

    @property
    def origin(self) -> str:
        """That the page may fetch pictures from, beside the daemon."""
        found = _ORIGIN.match(self.tiles or "")
        return found[0].replace("{s}", "*") if found else ""


def basemap_document(settings: BasemapSettings, plane: WebPlane) -> Document:
    """Reads and checks the files."""
    if plane.flat and (settings.tiles or settings.pmtiles):
        raise InputError("tiles need an area on Earth, and away from the poles; use geojson")
    document = {
        "tiles": settings.tiles,
        "attribution": settings.attribution,
        "max_zoom": settings.max_zoom,
        "features": [each for path in settings.geojson for each in _features(path, plane)],
    }
    return document | (_about_pmtiles(settings.pmtiles) if settings.pmtiles else {})


def _about_pmtiles(path: Path) -> Document:
    with naming(path), path.open("rb") as file:
        header = file.read(_PMTILES_HEADER)
    if not header.startswith(_PMTILES) or len(header) < _PMTILES_HEADER:
        raise InputError(f"{path}: is not PMTiles of version 3; `pmtiles convert` makes that")
    kind = "vector" if header[_KIND_AT] == _VECTOR else "raster"
    return {"pmtiles": kind, "max_zoom": header[_MOST_ZOOM_AT]}


def _features(path: Path, plane: WebPlane) -> list[Document]:
    import shapely

    with naming(path):
        document: Any = read_json(path)
        try:
            listed = document.get("features", [document])
            named = [
                (shapely.force_2d(shapely.geometry.shape(each)), each.get("properties") or {})
                for each in listed
                if each.get("geometry", True)
            ]
        except (AttributeError, ValueError, TypeError, KeyError, shapely.errors.ShapelyError):
            raise InputError("is not GeoJSON; export it again") from None
        if sum(shapely.get_num_coordinates(shape) for shape, _ in named) > _MOST_CORNERS:
            raise InputError(f"has over {_MOST_CORNERS:,} corners; simplify it")
    grid = plane.grid
    source = source_crs(document, [shape for shape, _ in named], grid.projection)

    def in_area(at: Any) -> Any:
        x, y = grid.projection.convert(source, *at.T)
        return np.column_stack([grid.unwrap(x), y])

    return [
        {
            "type": "Feature",
            "geometry": plane.shape(shapely.transform(shape, in_area)),
            "properties": {"name": str(about.get("name") or "")[:200]},
        }
        for shape, about in named
        if not shape.is_empty
    ]
