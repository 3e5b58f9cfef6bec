import gzip
import json
import socket
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import xarray

from fieldfleet.errors import InputError
from fieldfleet.files.polygons import read_polygon
from fieldfleet.files.tables import read_table
from fieldfleet.files.understanding import Content, content_of
from fieldfleet.model.projection import Projection
from tests.files import writers
from tests.files.writers import assert_read_back, made_up, sentence

each_format = pytest.mark.parametrize("write", writers.EVERY_FORMAT, ids=lambda f: f.__name__)
DEGREES = Projection("EPSG:4326")


def unless_refused(path):
    try:
        content_of(path)
        return read_table(path).readings
    except InputError as error:
        if not str(error).startswith(f"{path}: "):
            raise
        return None


@each_format
def test_each_format_is_known_by_its_content_and_read_back(tmp_path, write):
    for seed in range(4):
        write(path := tmp_path / f"{seed}.txt", made := made_up(seed))
        assert content_of(path) == Content.READINGS
        assert_read_back(read_table(path), made, named=write not in writers.NAMELESS)


@each_format
def test_a_file_that_is_cut_short_is_refused_or_gives_only_true_rows(tmp_path, write):
    write(path := tmp_path / "a", made := made_up(0))
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:length])
        if (readings := unless_refused(path)) is None:
            continue
        # Nothing in a line of text says that its last number has lost a digit.
        sure = slice(-1 if write == writers.csv else None)
        true = set(zip(made.time, made.value, strict=True))
        assert set(zip(readings.time[sure], readings.value[sure], strict=True)) <= true


@each_format
@pytest.mark.slow
def test_a_mangled_file_is_read_or_refused_by_name(tmp_path, write):
    write(path := tmp_path / "a", made_up(0))
    whole, random = np.fromfile(path, np.uint8), np.random.default_rng(1)
    for index in range(25):
        mangled, places = whole.copy(), random.integers(len(whole), size=1 + len(whole) // 500)
        mangled[places] = random.integers(256, size=len(places))
        # Not over the last one, as HDF5 keeps what it has read of a file that it failed to open.
        mangled.tofile(path := tmp_path / f"mangled{index}")
        readings = unless_refused(path)
        assert readings is None or np.isfinite(readings[1:5]).all()


@pytest.mark.parametrize("root", ["gpx", "kml"])
def test_xml_expands_no_entity_and_fetches_nothing(tmp_path, root):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/a"
        for doctype in (f'[<!ENTITY a SYSTEM "{address}">]', '[<!ENTITY a "aaaa">]'):
            (path := tmp_path / "a").write_text(f"<!DOCTYPE {root} {doctype}><{root}>&a;</{root}>")
            with pytest.raises(InputError, match="declares XML entities"):
                read_table(path)
        path.write_text(f'<!DOCTYPE {root} SYSTEM "{address}"><{root}/>')
        with suppress(InputError):
            read_table(path)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_an_archive_that_swells_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("fieldfleet.files.formats._ANY_RATIO_UP_TO", 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(10_000_000)))
    with zipfile.ZipFile(tmp_path / "a.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", bytes(10_000_000))
    for name in ("a.gz", "a.kmz"):
        with pytest.raises(InputError, match="unpacks to over 200 times"):
            read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("write", "module", "extra"),
    [(writers.parquet, "pyarrow", "parquet"), (writers.geopackage, "pyogrio", "gis")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, write, module, extra):
    write(tmp_path / "a", made_up(0))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"install the {extra} extra"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"GRIB\0\0", "is GRIB"),
        (b"<!DOCTYPE html><html><body>404", "a web page"),
        (b"<?xml version='1.0'?><TrainingCenterDatabase/>", "XML of <TrainingCenterDatabase>"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path / "a.csv")


def test_nmea_crosses_midnight_and_leaves_out_broken_and_void_fixes(tmp_path):
    place = "4712.6000,N,00827.0000,W"
    lines = [
        sentence(f"GPGGA,235958,{place},1,08,0.9,,M,,M,,") + sentence("SDDPT,3.5,0"),
        sentence(f"GPRMC,235959,A,{place},,,311223,,") + sentence("SDDPT,3.6,0"),
        sentence(f"GPGGA,000000,{place},1,08,0.9,,M,,M,,") + sentence("SDDPT,3.7,0"),
        sentence(f"GPGGA,000001,{place},0,00,,,M,,M,,") + sentence("SDDPT,3.8,0"),
        sentence(f"GPGGA,000002,{place},1,08,0.9,,M,,M,,").replace("4712", "4812"),
    ]
    (tmp_path / "a").write_text("".join(lines), newline="")
    table = read_table(tmp_path / "a")
    assert (table.readings.time - 1704067200).tolist() == [-2, -1, 0]
    assert table.readings.value.tolist() == [3.5, 3.6, 3.7]
    assert (table.readings.x[0], table.readings.y[0]) == pytest.approx((-8.45, 47.21))
    assert set(table.skipped) == {"no GPS fix", "malformed row"}


def test_a_measurement_after_a_broken_fix_is_not_given_to_the_fix_before(tmp_path):
    fix = "GPRMC,12000{},A,4712.6,N,00827.0,E,,,311223,,"
    broken = sentence(fix.format(1)).replace("4712", "4812")
    lines = [sentence(fix.format(0)), sentence("SDDPT,3.5,0"), broken, sentence("SDDPT,9.9,0")]
    (tmp_path / "a").write_text("".join(lines), newline="")
    assert read_table(tmp_path / "a").readings.value.tolist() == [3.5]


def test_a_geiger_log_gives_counts_a_minute_where_it_had_a_fix(tmp_path):
    line = "BNRDD,204,2024-05-14T09:30:0{}Z,{},3,900,A,3541.1000,N,13945.6000,E,40.1,{},9,110"
    lines = [sentence(line.format(0, 41, "A")), sentence(line.format(5, 44, "V"))]
    (tmp_path / "a").write_text("# NEW LOG\n# format=1.3.4nano\n" + "".join(lines))
    found = [each.tolist() for each in read_table(tmp_path / "a").readings[:5]]
    assert found == [["204"], [1715679000], [pytest.approx(139.76)], [pytest.approx(35.685)], [41]]


def test_stations_in_netcdf_give_a_row_for_each_value_that_is_valid(tmp_path):
    values = [[1.0, np.nan, 3.0], [4.0, 5.0, 700.0]]
    xarray.Dataset(
        {
            "pm": (("station", "time"), values, {"valid_max": 500.0, "units": "ug m-3"}),
            "lon": ("station", [4.0, 5.0], {"units": "degrees_east"}),
            "lat": ("station", [52.0, 53.0], {"units": "degrees_north"}),
            "id": ("station", ["a", "b"], {"cf_role": "timeseries_id"}),
        },
        {"time": ("time", [0, 1, 2], {"units": "hours since 2024-01-01 02:00 +02:00"})},
    ).to_netcdf(tmp_path / "a")
    node, time, x, _, value = read_table(tmp_path / "a").readings[:5]
    assert list(zip(node, (time - 1704067200) / 3600, x, value, strict=True)) == [
        ("a", 0, 4, 1),
        ("a", 2, 4, 3),
        ("b", 0, 5, 4),
        ("b", 1, 5, 5),
    ]


LAKE = shapely.box(5.0, 52.0, 5.1, 52.1) - shapely.box(5.04, 52.04, 5.05, 52.05)


@pytest.mark.parametrize(("name", "driver"), [("a.shp", "ESRI Shapefile"), ("a.gpkg", "GPKG")])
def test_an_outline_keeps_its_islands_and_comes_from_its_own_crs(tmp_path, name, driver):
    to_metres = pyproj.Transformer.from_crs(4326, 28992, always_xy=True).transform
    shapes = shapely.to_wkb([shapely.transform(LAKE, lambda xy: np.transpose(to_metres(*xy.T)))])
    about = {"driver": driver, "geometry_type": "Polygon", "crs": "EPSG:28992"}
    pyogrio.raw.write(tmp_path / name, shapes, [], [], **about)
    assert content_of(tmp_path / name) == Content.AREA
    assert read_polygon(tmp_path / name, DEGREES).hausdorff_distance(LAKE) < 1e-4


def test_an_outline_in_kml_keeps_its_islands(tmp_path):
    def ring(side, line):
        corners = "\n".join(f"{x},{y},0" for x, y in line.coords)
        return f"<{side}><LinearRing><coordinates>{corners}</coordinates></LinearRing></{side}>"

    rings = ring("outerBoundaryIs", LAKE.exterior) + ring("innerBoundaryIs", LAKE.interiors[0])
    (tmp_path / "a").write_text(f"<kml><Placemark><Polygon>{rings}</Polygon></Placemark></kml>")
    assert content_of(tmp_path / "a") == Content.AREA
    assert read_polygon(tmp_path / "a", DEGREES).equals(LAKE)


@pytest.mark.parametrize(
    "wide", [shapely.box(-120, -10, 120, 10, ccw=False), shapely.box(-179, -1, 179, 1)]
)
def test_a_polygon_wider_than_half_the_globe_is_taken_as_it_is_written(tmp_path, wide):
    (tmp_path / "a").write_text(json.dumps(shapely.geometry.mapping(wide)))
    assert read_polygon(tmp_path / "a", DEGREES).equals(wide)
