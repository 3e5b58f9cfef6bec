"""Made-up readings in each format, written by other libraries or spelt out from its standard."""

import json
import zipfile
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from typing import NamedTuple

import numpy as np
import pandas
import pyogrio
import shapely
import xarray


class Made(NamedTuple):
    node: list
    time: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray

    def rows(self):
        return zip(*(list(np.asarray(each).tolist()) for each in self), strict=True)


def made_up(seed, count=24, nodes=("ant", "bee", "wasp")):
    """Anywhere on Earth, over some weeks. Positions are whole seconds of arc."""
    random = np.random.default_rng(seed)
    start = 60 * random.integers(1e9 // 60, 1.8e9 // 60)
    centre = random.integers([-175 * 3600, -80 * 3600], [175 * 3600, 80 * 3600])
    lon, lat = (centre + random.integers(-9000, 9000, (count, 2))).T / 3600
    time = start + 60.0 * np.cumsum(random.integers(1, 3000, count))
    names = [nodes[index % len(nodes)] for index in range(count)]
    return Made(names, time, lon, lat, np.round(random.normal(20, 15, count), 2))


def assert_read_back(table, made, named=True, within=1e-7):
    readings = table.readings.where(np.argsort(table.readings.time, kind="stable"))
    assert (table.doubts, table.in_degrees) == ((), True)
    assert set(table.skipped) <= {"not chosen by --where"}
    assert readings.time.tolist() == made.time.tolist()
    assert readings.value.tolist() == made.value.tolist()
    np.testing.assert_allclose([readings.x, readings.y], [made.lon, made.lat], 0, within)
    if named:
        assert readings.node.tolist() == made.node


def iso(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def packed_minutes(angle, digits):
    degrees, seconds = divmod(round(abs(angle) * 3600), 3600)
    return f"{degrees:0{digits}d}{seconds / 60:09.6f}"


def frame(made):
    return pandas.DataFrame(made._asdict()).assign(
        time=pandas.to_datetime(made.time, unit="s", utc=True)
    )


def csv(path, made):
    frame(made).to_csv(path, index=False)


def gzipped(path, made):
    frame(made).to_csv(path, index=False, compression="gzip")


def workbook(path, made):
    with path.open("wb") as file:
        frame(made).assign(time=pandas.to_datetime(made.time, unit="s")).to_excel(file, index=False)


def parquet(path, made):
    local = frame(made).time.dt.tz_convert("Asia/Tokyo")
    frame(made).assign(time=local).to_parquet(path)


def gpx(path, made):
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><time>{iso(time)}</time><extensions>'
        f"<t:Extension><t:atemp>{value}</t:atemp></t:Extension></extensions></trkpt>\n"
        for _, time, lon, lat, value in made.rows()
    )
    path.write_text(
        '<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:t="urn:t">'
        f'<wpt lat="1" lon="1"/><trk><trkseg>{points}</trkseg></trk></gpx>'
    )


def _kml(body):
    spaces = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2"'
    return f'<?xml version="1.0"?>\n<kml {spaces}><Document>{body}</Document></kml>'


def _placemarks(made):
    return _kml(
        "".join(
            f"<Placemark><TimeStamp><when>{iso(time)}</when></TimeStamp><ExtendedData>"
            f'<Data name="node"><value>{node}</value></Data>'
            f'<Data name="pm"><value>{value}</value></Data></ExtendedData>'
            f"<Point><coordinates>{lon},{lat},0</coordinates></Point></Placemark>\n"
            for node, time, lon, lat, value in made.rows()
        )
    )


def kml(path, made):
    path.write_text(_placemarks(made))


def kmz(path, made):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", _placemarks(made))
        archive.writestr("files/pin.png", b"\x89PNG")


def kml_track(path, made):
    rows = list(made.rows())
    whens = "".join(f"<when>{iso(row[1])}</when>" for row in rows)
    places = "".join(f"<gx:coord>{row[2]} {row[3]} 5</gx:coord>" for row in rows)
    values = "".join(f"<gx:value>{row[4]}</gx:value>" for row in rows)
    data = f'<SchemaData><gx:SimpleArrayData name="pm">{values}</gx:SimpleArrayData></SchemaData>'
    track = f"<gx:Track>{whens}{places}<ExtendedData>{data}</ExtendedData></gx:Track>"
    path.write_text(_kml(f"<Placemark>{track}</Placemark>"))


def geojson(path, made):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
            "properties": {"sensor": node, "time": iso(time), "pm": value},
        }
        for node, time, lon, lat, value in made.rows()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}, indent=1))


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def nmea(path, made):
    lines = []
    for _, time, lon, lat, value in made.rows():
        moment = datetime.fromtimestamp(time, UTC)
        north = f"{packed_minutes(lat, 2)},{'N' if lat >= 0 else 'S'}"
        east = f"{packed_minutes(lon, 3)},{'E' if lon >= 0 else 'W'}"
        lines.append(sentence(f"GPRMC,{moment:%H%M%S}.00,A,{north},{east},,,{moment:%d%m%y},,"))
        lines.append(sentence(f"YXMTW,{value},C"))
    path.write_text("".join(lines), newline="")


def _vectors(path, made, driver, suffix):
    fields = [np.array(made.node, object), np.array(list(map(iso, made.time)), object), made.value]
    shapes = shapely.to_wkb(shapely.points(made.lon, made.lat))
    written, about = path.with_suffix(suffix), {"geometry_type": "Point", "crs": "EPSG:4326"}
    written.unlink(missing_ok=True)
    pyogrio.raw.write(written, shapes, fields, ["node", "time", "pm"], driver=driver, **about)
    return written


def geopackage(path, made):
    _vectors(path, made, "GPKG", ".gpkg").rename(path)


def zipped_shapefile(path, made):
    written = _vectors(path, made, "ESRI Shapefile", ".shp")
    with zipfile.ZipFile(path, "w") as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj"):
            archive.write(written.with_suffix(suffix), f"survey/points{suffix}")


def _trajectories(made, order):
    def along(values, **attributes):
        return "obs", values[order], attributes

    return xarray.Dataset(
        {
            "t": along(made.time - 946684800, units="seconds since 2000-1-1", standard_name="time"),
            "x": along(made.lon, units="degrees_east"),
            "y": along(made.lat, units="degrees_north"),
            "temp": along(made.value, units="degC", coordinates="t x y"),
            "name": ("trajectory", sorted(set(made.node)), {"cf_role": "trajectory_id"}),
        },
        attrs={"featureType": "trajectory"},
    )


def contiguous_netcdf(path, made):
    counts = np.unique(made.node, return_counts=True)[1].astype("i4")
    dataset = _trajectories(made, np.argsort(made.node, kind="stable"))
    dataset["rows"] = "trajectory", counts, {"sample_dimension": "obs"}
    dataset.to_netcdf(path, format="NETCDF3_CLASSIC")


def indexed_netcdf(path, made):
    dataset, index = _trajectories(made, slice(None)), np.unique(made.node, return_inverse=True)[1]
    dataset["whose"] = "obs", index, {"instance_dimension": "trajectory"}
    dataset.to_netcdf(path)


NAMELESS = [gpx, kml_track, nmea]
EVERY_FORMAT = [csv, gzipped, workbook, parquet, kml, kmz, geojson, geopackage, zipped_shapefile]
EVERY_FORMAT += [contiguous_netcdf, indexed_netcdf, *NAMELESS]
