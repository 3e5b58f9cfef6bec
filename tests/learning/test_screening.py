"""What a fit must not learn from, and when it must learn again."""

import numpy as np
import pytest

from fieldfleet.files.tables import read_table
from fieldfleet.learning.schedule import RefitSchedule
from fieldfleet.learning.screening import believable
from fieldfleet.model.readings import AT_LEAST, AT_MOST
from tests.support import drawn, model_of, read_at

GRID = model_of().grid
PLACES = 50.0 + 200 * np.argwhere(np.ones((4, 4)))


def dropped(values, places=PLACES):
    taken = read_at(places, values)
    return taken.value[~believable(taken, GRID, 1)].tolist()


@pytest.mark.parametrize("steps", [2, 40])
@pytest.mark.parametrize("wild", [400, 65535, -1e9])
def test_a_wild_value_is_left_out_of_even_a_short_record(steps, wild):
    values = 20 + 5 * drawn(PLACES, steps, 400, 10, np.random.default_rng(0))
    values[1, 5] = wild
    assert dropped(values) == [wild]


def test_a_cloudburst_after_a_dry_spell_is_learned_from():
    values = np.zeros((100, 16))
    values[50:60] = np.random.default_rng(0).exponential(0.1, (10, 16))
    values[70, [5, 6, 9]] = 40, 25, 30
    assert dropped(values) == []


def test_an_error_code_is_a_value_where_the_field_comes_near_it():
    values = 100_000 + 200 * drawn(PLACES, 10, 400, 10, np.random.default_rng(0))
    values[3, 3] = 99_999
    assert dropped(values) == []


def test_contradiction_brings_fits_forward_ever_less_often():
    schedule, fits = RefitSchedule(2000), []
    for step in range(1, 1150):
        schedule.note(100, contradicted=step > 1000 or step % 7 == 0)
        if schedule.take_if_due():
            fits.append(step)
    assert fits == [5, 10, 20, 40, 80, 160, 320, 640, 1005, 1015, 1035, 1075]


@pytest.mark.parametrize(
    "text", ["x,y,v\n1,1,<0.5\n2,2,≥ 9.5\n3,3,1.5\n", "x;y;v\n1;1;< 0,5\n2;2;>9,5\n3;3;1,5\n"]
)
def test_a_table_may_hold_censored_values(tmp_path, text):
    (tmp_path / "r.csv").write_text(text, "utf-8")
    found = read_table(tmp_path / "r.csv").readings
    assert found.value.tolist() == [0.5, 9.5, 1.5]
    assert found.variance[:2].tolist() == [AT_MOST, AT_LEAST]
    assert found.as_points().value.tolist() == [0.25, 9.5, 1.5]


def test_fixed_places_with_no_names_are_nodes_and_a_track_is_one(tmp_path):
    for place, nodes in ((lambda n: n % 4, 4), (lambda n: n, 1)):
        rows = (f"2024-05-01T00:0{n // 4}:00Z,{500 + 100 * place(n)},700,{n}\n" for n in range(16))
        (tmp_path / "r.csv").write_text("time,x,y,value\n" + "".join(rows))
        assert len(set(read_table(tmp_path / "r.csv").readings.node)) == nodes
