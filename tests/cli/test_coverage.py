import json

import numpy as np
import pandas
import pyproj
import pytest
import shapely

from tests.support import cli, write_config


def test_with_no_area_it_is_the_unit_square():
    result = cli("coverage", "--basis", "polynomial:3", "--delta", 0.002, "--json").json
    assert result["delta_star"] == pytest.approx(0.003608, rel=1e-3)
    assert result["condition_bound"] == pytest.approx(3.487, rel=1e-3)
    assert (result["dense"], result["cells"], result["empty_cells"]) == (False, 250_000, 250_000)


@pytest.mark.parametrize(("dimensions", "cells"), [(1, 4), (2, 16), (3, 64)])
def test_one_two_and_three_dimensions(dimensions, cells):
    assert (
        cli("coverage", "--delta", 0.25, "--dimensions", dimensions, "--json").json["cells"]
        == cells
    )


def test_holes_and_a_picture_are_written(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,time\n100,900,0\n900,900,50\n100,100,100\n")
    out = ["--holes", tmp_path / "h.json", "--picture", tmp_path / "p.png", "--window", "1m"]
    flags = ["-c", write_config(tmp_path), "--delta", "0.5km", "--json"]
    assert cli("coverage", tmp_path / "a.csv", *flags, *out).json["empty_cells"] == 2
    features = json.loads((tmp_path / "h.json").read_text())["features"]
    boxes = [shapely.geometry.shape(each["geometry"]).bounds for each in features]
    assert boxes == [(0, 500, 500, 1000), (500, 0, 1000, 500)]
    assert [each["properties"]["age"] for each in features] == [100, None]
    assert (tmp_path / "p.png").stat().st_size > 5000


def test_beijing_taxis_leave_the_cells_empty_that_a_histogram_does(data, tmp_path):
    path = data / "mobile/beijing_taxi_2008-02-02.csv"
    area = {"crs": "EPSG:32650", "bounds": [430000, 4400000, 465000, 4435000], "pixel": 500}
    config = write_config(tmp_path, area=area, field=None)
    result = cli("coverage", path, "-c", config, "--delta", 500, "--json").json
    taxis = pandas.read_csv(path)
    x, y = pyproj.Transformer.from_crs(4326, 32650, always_xy=True).transform(taxis.long, taxis.lat)
    counts = np.histogram2d(x, y, 70, [[430000, 465000], [4400000, 4435000]])[0]
    assert (result["cells"], result["empty_cells"]) == (4900, (counts == 0).sum())
    assert (result["rows"], result["accepted"]) == (151_007, counts.sum())
