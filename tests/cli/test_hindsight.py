import numpy as np
import pandas
import pytest
import xarray
from playwright.sync_api import expect

from tests.browser import browser_page
from tests.live import Peer, daemon_thread, live_config
from tests.support import cli, drawn, readings, write_config, write_readings

FIELD = {"memory": 4, "noise_std": 0.5}
TRUSTING = {"outliers": False, "faults": False, "calibrate": False}
PLACES = np.array([(50 + 100 * col, 450 - 100 * row) for row in range(5) for col in range(5)])
ROWS = [("a", 0.5, 3, 28), ("b", 1.5, 12, 15), ("a", 3.5, 4, 24), ("b", 5.5, 20, 17)]


def by_kriging():
    """(6, 25) means, and the covariance of all steps and pixels, with none of our code."""
    apart = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)
    prior = 25 * np.kron(np.exp(-np.abs(np.r_[:6][:, None] - np.r_[:6]) / 4), np.exp(-apart / 400))
    read = [25 * int(time) + pixel for _, time, pixel, _ in ROWS]
    gain = np.linalg.solve(prior[np.ix_(read, read)] + 0.25 * np.eye(4), prior[read]).T
    mean = 20 + gain @ [value - 20 for *_, value in ROWS]
    return mean.reshape(6, 25), (prior - gain @ prior[read]).reshape(6, 25, 6, 25)


def written(path):
    maps = xarray.load_dataset(path, decode_times=False)
    return np.array([maps[name].values.reshape(-1, 25) for name in ("mean", "std")])


def check_against_kriging(run, out, steps):
    mean, covariance = by_kriging()
    assert run("--smooth").code == 0
    wanted = mean[steps], np.sqrt(np.einsum("titi->ti", covariance))[steps]
    assert np.abs(written(out) - wanted).max() < 1e-8
    assert run("--average").code == 0
    error = np.sqrt(np.einsum("tisi->i", covariance[steps, :, steps])) / len(wanted[0])
    assert np.abs(written(out)[:, 0] - (wanted[0].mean(axis=0), error)).max() < 1e-8
    assert (error < 0.95 * wanted[1].mean(axis=0)).all()
    ends = xarray.load_dataset(out, decode_times=False).time_bounds
    assert ends.values.tolist() == [[steps.start, steps.stop]]


def test_a_replay_in_hindsight_is_kriging_in_space_and_time(tmp_path):
    config, out = write_config(tmp_path, 5, field=FIELD, sensors=TRUSTING), tmp_path / "m.nc"
    taken = readings(*((node, time, *PLACES[pixel], value) for node, time, pixel, value in ROWS))
    table = write_readings(tmp_path / "t.csv", taken)
    check_against_kriging(
        lambda f: cli("replay", table, "-c", config, "--out", out, f), out, np.s_[0:6]
    )
    for flags, noted in (([], True), (["--average"], False)):
        ran = cli("replay", table, "-c", config, "--out", tmp_path / "m.png", *flags)
        assert (ran.code, "only the last of 6 steps" in ran.err) == (0, noted)


def test_a_stored_period_uses_the_readings_around_it(broker, tmp_path):
    path, out = live_config(tmp_path, broker, 5, field=FIELD, sensors=TRUSTING), tmp_path / "m.nc"
    with daemon_thread(path), Peer(broker) as peer:
        for step in range(6):
            for node, time, pixel, value in (each for each in ROWS if int(each[1]) == step):
                peer.read(node, value, *PLACES[pixel].tolist(), time=time)
            peer.tick()
    export = "export", "map", "-c", path, "--out", out
    check_against_kriging(lambda f: cli(*export, f, "--since", 1, "--until", 5), out, np.s_[1:5])
    assert cli(*export, "--smooth", "--step", 2).code == 0
    assert written(out)[0, 0] == pytest.approx(by_kriging()[0][2], abs=1e-8)
    assert "holds nothing of that period" in cli(*export, "--average", "--since", 50).error


def test_a_mean_over_two_campaigns_says_so(tmp_path):
    times = [*range(5), *range(90_000, 90_005)]
    taken = readings(*(("a", time + 0.5, 50, 50, 20 + time % 3) for time in times))
    table, config = write_readings(tmp_path / "t.csv", taken), write_config(tmp_path, 5)
    ran = cli("replay", table, "-c", config, "--average", "--out", tmp_path / "m.png")
    assert (ran.code, "only over the 10 seconds that were surveyed" in ran.err) == (0, True)


@pytest.mark.parametrize(
    ("rows", "cause"), [("0,0,7\n90,9,7", "is 7"), ("0,0,7\n0,0,8", "one place")]
)
def test_a_report_of_nothing_to_map_is_refused(tmp_path, rows, cause):
    (table := tmp_path / "t.csv").write_text(f"x,y,value\n{rows}\n")
    assert cause in cli("report", table, "--out", tmp_path / "r.html").error


@pytest.mark.slow
def test_the_average_of_a_skewed_field_has_intervals_that_hold(tmp_path):
    field = {"mean": 3, "std": 0.6, "memory": 4, "transform": "log", "transform_offset": 0.01}
    config, out = write_config(tmp_path, 5, field=field, sensors=TRUSTING), tmp_path / "m.nc"
    rng, scores = np.random.default_rng(0), []
    for _ in range(30):
        truth = np.exp(3 + 0.6 * drawn(PLACES, 20, 400, 4, rng)) - 0.01
        read = [(step, pixel) for step in range(20) for pixel in rng.permutation(25)[:2]]
        taken = readings(*((f"n{p}", s + 0.5, *PLACES[p], truth[s, p]) for s, p in read))
        table = write_readings(tmp_path / "t.csv", taken)
        assert cli("replay", table, "-c", config, "--out", out, "--average").code == 0
        mean, std = written(out)[:, 0]
        scores.append((mean - truth.mean(axis=0)) / std)
    assert 0.85 < np.std(scores) < 1.1


@pytest.mark.slow
def test_a_report_finds_the_hot_spot_and_the_broken_sensor_and_keeps_names_as_text(tmp_path):
    rng, hostile = np.random.default_rng(0), "<script>alert(1)</script>"
    places = np.array([(x, y) for x in range(0, 2001, 400) for y in range(0, 2001, 400)])
    values = 30 + 3 * drawn(places, 40, 1500, 5, rng) + rng.normal(0, 0.3, (40, 36))
    values += 15 * np.exp(-(np.linalg.norm(places - (1200, 400), axis=1) ** 2) / 500**2)
    values[15:, 4] = values[15, 4]
    rows = [
        (1.7e9 + 600 * step, hostile if node == 4 else f"s{node}", *places[node], round(value, 2))
        for (step, node), value in np.ndenumerate(values)
    ]
    table, out = tmp_path / "survey.csv", tmp_path / "report.html"
    pandas.DataFrame(rows, columns=["time", "node", "x", "y", "<b>NO2 (ppb)"]).to_csv(
        table, index=False
    )
    found = cli("report", table, "--out", out, "--limit", 40, "--folds", 3, "--json").json
    spot = found["hot_spots"][0]
    assert np.hypot(spot["x"] - 1200, spot["y"] - 400) < 100
    assert spot["interval90"][0] - 0.5 < values[:, 19].mean() < spot["interval90"][1] + 0.5
    assert found["over_limit"] == pytest.approx((values > 40).mean(), abs=0.04)
    with browser_page() as page:
        page.goto(out.as_uri())
        expect(page.locator(".lead")).to_contain_text("<b>NO2")
        expect(page.locator(".doubted td").first).to_have_text(hostile)
        expect(page.locator(".methods .ours")).to_be_visible()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
        frame = page.locator(".frames figure:visible")
        expect(frame).to_have_text("2023-11-14 22:10 UTC")
        page.get_by_role("button", name="Play").click()
        expect(frame).not_to_have_text("2023-11-14 22:10 UTC")
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.emulate_media(media="print")
        expect(frame).to_have_count(6)
        assert {url[:5] for url in page.requests_made} <= {"file:", "data:"}


@pytest.mark.slow
def test_a_report_on_stations_sends_us_to_the_gap_between_them(tmp_path):
    rng, western = np.random.default_rng(0), [pixel for pixel in range(25) if pixel % 5 < 2]
    rows = [(f"s{p}", t + 0.5, *PLACES[p], rng.normal(20, 1)) for t in range(6) for p in western]
    table, out = write_readings(tmp_path / "t.csv", readings(*rows)), tmp_path / "r.html"
    config = write_config(tmp_path, 5, field={"memory": 0.2, "noise_std": 0.1, "range": 5000})
    ran = cli("report", table, "-c", config, "--out", out, "--json")
    assert min(place["x"] for place in ran.json["next"]) > 200
    assert "right across the area" in out.read_text()
