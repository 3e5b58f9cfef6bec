"""Opens a file of readings, in any format, as a sheet."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.formats import Format, unpacked
from fieldfleet.files.rows import Headers, text_sheet, workbook_sheet
from fieldfleet.files.sheet import Sheet


@contextmanager
def open_sheet(path: Path, headers: Headers, encoding: str | None = None) -> Iterator[Sheet]:
    """Errors within the block come to name the file."""
    with unpacked(path) as (file, kind), ExitStack() as opened:
        try:
            yield _sheet(file, kind, headers, encoding, opened)
        except UnicodeError:
            raise InputError("has text in another encoding; name it with --encoding") from None


def _sheet(
    path: Path, kind: Format, headers: Headers, encoding: str | None, opened: ExitStack
) -> Sheet:
    from fieldfleet.files import geojson_in, netcdf_points, nmea, parquet, vectors, xml_shapes

    if kind == Format.TEXT:
        return text_sheet(opened.enter_context(path.open("rb")), headers, encoding)
    if kind == Format.XLSX:
        return workbook_sheet(opened.enter_context(path.open("rb")), headers, opened)
    readers = {
        Format.GPX: xml_shapes.gpx_sheet,
        Format.KML: xml_shapes.kml_sheet,
        Format.GEOJSON: geojson_in.geojson_sheet,
        Format.NMEA: nmea.nmea_sheet,
        Format.PARQUET: parquet.parquet_sheet,
        Format.NETCDF: netcdf_points.netcdf_sheet,
        Format.SHAPEFILE: vectors.vector_sheet,
        Format.GEOPACKAGE: vectors.vector_sheet,
    }
    if kind not in readers:
        raise InputError(f"is {kind}, and no table of readings")
    return readers[kind](path)
