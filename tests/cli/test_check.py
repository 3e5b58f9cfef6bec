import pytest

from tests.support import ROOT, cli, model_of, write_config


def test_the_shipped_config_is_valid():
    result = cli("check", "-c", ROOT / "config.toml", "--json").json
    assert (result["rows"], result["cols"], result["warnings"]) == (20, 20, [])
    assert result["memory_bytes"] > 8 * 400**2


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_grid_too_large_for_memory_is_refused_with_its_size(tmp_path, command):
    papers = {"propagator": {"nu": 0.3, "dilation": 1e4}, "process_noise": {"std": 1, "range": 1}}
    path = write_config(tmp_path, 2000, field={**papers, "memory": None})
    error = cli(command, "-c", path).error
    assert "2,000 × 2,000 pixels" in error
    assert "TB" in error


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"field": {"rnage": 3}}, "field: unknown key 'rnage'; did you mean 'range'?"),
        ({"feild": {}}, "did you mean 'field'?"),
        ({"field": {"range": None}}, "field: add range"),
        ({"field": {"std": -1}}, "field.std: should be greater than or equal to 0"),
        ({"field": {"memory": "nan"}}, "field.memory"),
        ({"field": {"wind": [1, 2, 3]}}, "field.wind has shape (3,)"),
        ({"clock": {"step": "soon"}}, "clock.step: cannot read 'soon'"),
        ({"area": None}, "[area] is missing"),
        ({"area": {"bounds": None, "polygon": "none.json"}}, "none.json: no such file"),
        ({"mqtt": {"prefix": "a/#"}}, "mqtt.prefix"),
        ({"planning": {"planner": "gready"}}, "did you mean 'greedy'?"),
        ({"sim": {"robot": 3}}, "sim: unknown key 'robot'"),
    ],
)
def test_a_bad_config_names_the_file_the_place_and_the_cure(tmp_path, sections, words):
    path = write_config(tmp_path, **sections)
    error = cli("check", "-c", path).error
    assert str(path) in error
    assert words in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_from_a_windows_editor_reads_the_same(tmp_path, encoding):
    text = "# µg/m³\n" + (ROOT / "config.toml").read_text().replace(
        "pixel = 100", 'pixel = "0.2km"'
    )
    (tmp_path / "a.toml").write_text(text, encoding, newline="\r\n")
    assert cli("check", "-c", tmp_path / "a.toml", "--json").json["rows"] == 10


def test_a_number_in_quotes_is_a_number_and_not_a_file():
    assert (model_of(mean="12.5").mean == 12.5).all()
